"""Prior and posterior predictive draws for terms, which PyMC's own predictive sampling passes over."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_scorematch.arrays import LARGEST_COUNT
from pymc_scorematch.compat import from_groups, get_group, has_group, set_group
from pymc_scorematch.densities.base import BaseDensity, warn_if_approximate
from pymc_scorematch.display import progress
from pymc_scorematch.errors import ApproximationWarning, check_count, gathered, listing, report
from pymc_scorematch.labels import Layout, labelled
from pymc_scorematch.losses.trials import check_parameters
from pymc_scorematch.symbolic.models import rebuilt
from pymc_scorematch.symbolic.program import evaluate, program_of
from pymc_scorematch.symbolic.structure import shared_inputs, unknowns
from pymc_scorematch.term import Term, is_term, model_terms

# The median of so many independent draws lies within a tenth of an sd of the posterior's.
_CENTRAL = 200


def _layout(term: Term, shape: tuple[int, ...], model: pm.Model) -> Layout:
    return Layout.of({term.name: shape}, {term.name: term.dims}, model.coords).as_in_pymc()


def _joined(groups: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join variables of one model. Each sampler stores labels in a type of its own, so the first group's are kept."""
    return xr.merge(groups, join="override", compat="override")


def merge_into(idata: Any, name: str, group: xr.Dataset) -> None:
    if has_group(idata, name):
        others = get_group(idata, name).drop_vars(list(group.data_vars), errors="ignore")
        group = _joined([others, group]) if others.data_vars else group
    set_group(idata, name, group)


def add_observed_data(idata: Any, model: pm.Model) -> None:
    """Put each term's response in the `observed_data` group."""
    for term in model_terms(model):
        y = term.data()[0].astype(np.int64 if term.density.support.discrete else np.float64)
        merge_into(idata, "observed_data", _layout(term, y.shape, model).dataset({term.name: y}))


def model_of(model: Any, idata: Any = None) -> pm.Model:
    """Return the PyMC model that a user's `model` stands for. A `Regression` refuses a posterior of another one."""
    if hasattr(model, "_source_of"):
        return (model if idata is None else model._source_of(idata)).model
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError(f"Pass the pm.Model or the Regression as model=; got {type(model).__name__}.")
    return model


def sampled_model(idata: Any, model: Any) -> pm.Model:
    """Return a posterior's model, and refuse one with another formula or other responses."""
    if not has_group(idata, "posterior"):
        raise TypeError(f"Expected a Fit, or a posterior with its model=; got {type(idata).__name__}.")
    model = model_of(model, idata)
    observed = get_group(idata, "observed_data") if has_group(idata, "observed_data") else xr.Dataset()
    for term in model_terms(model):
        if term.regression is not None:
            term.regression._source_of(idata)
        y = term.data()[0]
        then = observed[term.name].to_numpy() if term.name in observed else y
        if then.shape != y.shape or ((then != y) & ~np.isnan(then)).any():
            raise ValueError(
                f"This posterior was sampled from other values of {term.name!r} than the model now holds. Pass the "
                "model that it was sampled from, with the same data."
            )
    return model


def thin(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """Keep `draws` evenly spaced draws of each chain."""
    if draws is None:
        return posterior
    check_count("draws", draws)
    return posterior.isel(draw=np.unique(np.linspace(0, posterior.sizes["draw"] - 1, draws).astype(int)))


def draw_from_each(
    densities: Iterable[BaseDensity], count: int, rows: int, rng: np.random.Generator, progressbar: bool
) -> np.ndarray:
    """Return one draw of every row from each of `count` densities."""
    results: list[np.ndarray] = []
    with progress("Predicting", count, progressbar) as advance:
        for density in densities:
            law = density.law()
            if not results:
                warn_if_approximate(law)
            results.append(law.draw(rng, (rows,)))
            advance(1)
    return as_responses(np.array(results), density.support.discrete)


def as_responses(draws: np.ndarray, discrete: bool) -> np.ndarray:
    """Give predicted counts an integer type, capping those that it cannot hold."""
    if not discrete:
        return draws
    if vast := int((draws > LARGEST_COUNT).sum()):
        report(
            "capped counts",
            f"{vast} of {draws.size} predicted counts exceed 2^53 and were set to it. Some draws of the parameters "
            "give a vast mean, as wide priors do, and CMP does with nu near 0 and lambda above 1. Summarise by "
            "quantiles, or narrow the priors.",
        )
    return np.minimum(draws, LARGEST_COUNT).astype(np.int64)


def at_each_draw(outputs: Sequence[Any], model: pm.Model, posterior: xr.Dataset) -> Iterator[list[np.ndarray]]:
    """Return the values of some of a model's graphs in each draw, chain by chain."""
    inputs = unknowns(outputs)
    observed = [rv for rv in inputs if rv in model.observed_RVs and rv.name not in posterior]
    free = [rv for rv in inputs if rv not in observed]
    if missing := [rv.name for rv in free if rv.name not in posterior]:
        raise ValueError(f"The posterior has no draws of {listing(missing)}. Pass the model that it was sampled from.")
    values = evaluate([model.rvs_to_values[rv] for rv in observed])
    program = partial(program_of([*observed, *free], outputs), *values)
    arrays = [posterior[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in free]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return (program(*(array[at] for array in arrays)) for at in np.ndindex(shape))


def central_density(term: Term, model: pm.Model, posterior: xr.Dataset) -> BaseDensity:
    """Return a term's density at the median of its own parameters, over the draws of one chain.

    The median of the variables need not be a value that they can take, and chains may label the same mode differently.
    """
    values = zip(*at_each_draw(term.density.tensors, model, thin(posterior.isel(chain=[0]), _CENTRAL)), strict=True)
    return term.density.with_tensors([np.sort(each, axis=0)[len(each) // 2] for each in values])


def _by_draw(term: Term, values: np.ndarray, model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Label an array that has a term's rows for each draw."""
    leading = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    shaped = values.reshape(*map(len, leading.values()), *values.shape[1:])
    return _layout(term, values.shape[1:], model).dataset({term.name: shaped}, **leading)


def add_log_likelihood(idata: Any, model: pm.Model) -> None:
    """Fill the `log_likelihood` group, if every term is a plain likelihood. A row counts with its weight.

    The group gets all of the data or none, since `az.loo` would take a part for the whole.
    """
    posterior, terms = get_group(idata, "posterior"), model_terms(model)
    is_plain = all(t.loss.is_likelihood and t.learning_rate == 1 and t.weight_type != "sampling" for t in terms)
    if not (is_plain and all(rv.name in posterior for rv in model.free_RVs)):
        return
    if model.observed_RVs and not has_group(idata, "log_likelihood"):
        draws, ordinary = from_groups({"posterior": posterior}), rebuilt(model, potentials=[])
        draws = pm.compute_log_likelihood(draws, model=ordinary, progressbar=False)
        set_group(idata, "log_likelihood", get_group(draws, "log_likelihood"))
    for term in terms:
        rho, weights = at_each_draw([term.pointwise()], model, posterior), term.data()[1]
        values = -np.array([each for (each,) in rho])
        values = values if weights is None else np.where(weights > 0, values, 0) * weights
        merge_into(idata, "log_likelihood", _by_draw(term, values, model, posterior))


def _predict_term(
    term: Term, model: pm.Model, posterior: xr.Dataset, rng: np.random.Generator, progressbar: bool
) -> xr.Dataset:
    tensors, y = at_each_draw(term.density.tensors, model, posterior), term.data()[0]
    check_parameters(term.density, first := next(tensors), y)
    densities = map(term.density.with_tensors, chain([first], tensors))
    draws = draw_from_each(densities, posterior.sizes["chain"] * posterior.sizes["draw"], len(y), rng, progressbar)
    return _by_draw(term, draws, model, posterior)


def _predict_observed(
    model: pm.Model, posterior: xr.Dataset, rng: np.random.Generator, progressbar: bool
) -> list[xr.Dataset]:
    """Have PyMC draw the ordinary observed variables, and return those draws and the observed values.

    It would draw a free variable from its prior again if that read data of which it had no record, or had labels that
    did not compare equal to the model's. So it gets the present data, and no labels.
    """
    free = {
        rv.name: posterior[rv.name].transpose("chain", "draw", ...) for rv in model.free_RVs if rv.name in posterior
    }
    data = {variable.name: variable.get_value() for variable in model.data_vars if hasattr(variable, "get_value")}
    index = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    # The posterior holds the Potentials' effect already; PyMC would warn that it ignores them.
    plain = rebuilt(model, potentials=[], labels=False)
    given = {"posterior": labelled(free, plain, **index), "constant_data": labelled(data, plain)}
    found = pm.sample_posterior_predictive(from_groups(given), model=plain, random_seed=rng, progressbar=progressbar)
    drawn, observed = (get_group(found, group).data_vars for group in ("posterior_predictive", "observed_data"))
    return [labelled(drawn, model, **index), labelled(observed, model)]


def _warn_of_changed_priors(idata: Any, model: pm.Model) -> None:
    """Warn of a variable, such as a latent one for each row, whose prior reads data that have changed."""
    then = get_group(idata, "constant_data") if has_group(idata, "constant_data") else xr.Dataset()
    for rv in model.free_RVs:
        read = [each for each in shared_inputs(rv.owner.inputs, model.basic_RVs) if each.name in then.data_vars]
        changed = [each.name for each in read if not np.array_equal(each.get_value(), then[each.name], equal_nan=True)]
        if changed:
            report(
                "stale",
                f"The prior of {rv.name} reads {listing(changed)}, which changed after sampling. Predictions keep the "
                f"posterior's draws of {rv.name}, which belong to the old values. Sample again if they should not.",
            )


def sample_posterior_predictive(
    idata: Any,
    model: Any = None,
    *,
    draws: int | None = None,
    predictions: bool = False,
    extend_inferencedata: bool = False,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Draw new responses for each term and each ordinary observed variable.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `sample`, any other sampler, or `Fit.to_arviz`.
    model : pm.Model or Regression, optional
        Responses are drawn for the rows that it now holds. Each row gets one draw, whatever its weight.
    draws : int, optional
        Use only this many draws of each chain. A user's density costs far more per draw than `CMP`.
    predictions : bool
        For new rows, after ``pm.set_data``: put the draws in the group `predictions`, as PyMC does, and leave
        `posterior_predictive` and `observed_data` as they are. For a formula's new rows use `Regression.predict`.
    extend_inferencedata : bool
        Add the groups to `idata` itself, not to a copy.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        All of `idata`, with `posterior_predictive` and `observed_data`, or with `predictions`.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> reg = pms.Regression("art ~ ment", students, "cmp_mean")
    >>> idata = pms.sample_posterior_predictive(reg.fit().to_arviz(25, random_seed=1), reg, random_seed=1)
    >>> print(f"{(idata.posterior_predictive.art == 0).mean():.1f}")  # the predicted share of zeros
    0.3
    """
    model, rng = model_of(model, idata), np.random.default_rng(random_seed)
    posterior = thin(get_group(idata, "posterior"), draws)
    _warn_of_changed_priors(idata, model)
    groups = [_predict_term(term, model, posterior, rng, progressbar) for term in model_terms(model)]
    result = idata if extend_inferencedata else idata.copy()
    observed = xr.Dataset()
    if model.observed_RVs:
        ordinary, observed = _predict_observed(model, posterior, rng, progressbar)
        groups.append(ordinary)
    drawn = _joined(groups)
    set_group(result, "predictions" if predictions else "posterior_predictive", drawn)
    if predictions:
        return result
    if has_group(result, "observed_data") or observed.data_vars:
        set_group(result, "observed_data", observed)
    add_observed_data(result, model)
    return result


def _draw_from_prior(
    term: Term, model: pm.Model, prior: xr.Dataset, rng: np.random.Generator, progressbar: bool
) -> xr.Dataset:
    """Draw a term's rows for each draw of the prior. Where that gives no distribution, they are NaN."""
    y = term.data()[0]
    draws, errors = np.full((prior.sizes["draw"], *y.shape), np.nan), []
    with progress("Predicting", len(draws), progressbar) as advance, gathered(quietly=True) as findings:
        for draw, tensors in zip(draws, at_each_draw(term.density.tensors, model, prior), strict=True):
            try:
                with np.errstate(all="ignore"):
                    law = term.density.with_tensors(tensors).law()
                    draw[:] = law.draw(rng, (len(y),))
                warn_if_approximate(law)
            except ValueError as error:
                errors.append(error)
            advance(1)
    for kind, finding in {finding.kind: finding for finding in findings}.items():
        report(kind, finding.message, ApproximationWarning)
    if errors:
        report(
            "improper",
            f"In {len(errors)} of {len(draws)} prior draws, the density of {term.name!r} is no distribution, or is too "
            f"wide to draw from. Their responses are NaN. Tighten the priors. The first failed so: {errors[0]}",
        )
    drawn = _by_draw(term, draws if errors else as_responses(draws, term.density.support.discrete), model, prior)
    drawn[term.name].attrs["improper_draws"] = len(errors)
    return drawn


def sample_prior_predictive(
    draws: int = 500, model: Any = None, *, random_seed: Any = None, progressbar: bool = True
) -> Any:
    """Draw the variables from their priors, and responses for each term and each ordinary observed variable.

    For some draws of the parameters, a density may be improper. Such a draw stays in `prior`, and its responses
    are NaN. A warning counts those draws, as does the response's attribute `improper_draws`.

    Parameters
    ----------
    draws : int
        How many draws to take from the prior.
    model : pm.Model or Regression, optional
        As in `sample_posterior_predictive`.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        With `prior`, `prior_predictive` and `observed_data`.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> reg = pms.Regression("art ~ fem", students, "poisson", priors={"beta": pm.Normal.dist(0, 1)})
    >>> pms.sample_prior_predictive(20, reg, random_seed=1).prior_predictive["art"].shape
    (1, 20, 915)
    """
    check_count("draws", draws)
    model, rng = model_of(model), np.random.default_rng(random_seed)
    terms = model_terms(model)
    if flat := [rv.name for rv in model.free_RVs if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)]:
        raise ValueError(f"Nothing can be drawn from the flat prior of {listing(flat)}. Give it a proper one.")
    # PyMC warns of any Potential that stays, since it ignores them.
    plain = rebuilt(model, potentials=[each for each in model.potentials if not is_term(each)])
    idata = pm.sample_prior_predictive(draws, model=plain, random_seed=rng)
    prior = _joined([get_group(idata, name) for name in ("prior", "prior_predictive") if has_group(idata, name)])
    for term in terms:
        merge_into(idata, "prior_predictive", _draw_from_prior(term, model, prior, rng, progressbar))
    add_observed_data(idata, model)
    return idata
