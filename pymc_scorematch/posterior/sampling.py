"""Sample the calibrated generalized posterior, and check its draws."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.calibration.adjustment import Adjustment, CalibratedLoss, adjust
from pymc_scorematch.calibration.calibrate import Calibrated, find_calibration
from pymc_scorematch.calibration.calibrated_model import calibrated_model, calibration_of
from pymc_scorematch.calibration.notes import posterior_attrs, with_findings
from pymc_scorematch.checks.reliability import check_description
from pymc_scorematch.checks.standard_errors import MUCH
from pymc_scorematch.compat import ParameterValueError, get_group, has_group, set_group
from pymc_scorematch.covariance.neighbours import dependence
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.engine.model import Coordinates, ModelProblem, term_data
from pymc_scorematch.engine.problem import UNDEFINED, Problem
from pymc_scorematch.errors import ConvergenceError, check_choice, gathered, listing, report
from pymc_scorematch.fitting.estimate import Estimate, penalised
from pymc_scorematch.optimiser.search import sandwich
from pymc_scorematch.posterior.independence import USE_NUTS, Options, sample_independently
from pymc_scorematch.posterior.predictive import (
    add_log_likelihood,
    add_observed_data,
    at_each_draw,
    central_density,
    merge_into,
    thin,
)
from pymc_scorematch.posterior.tuning import draws_for_metric, sampler_options, starts_by_chain
from pymc_scorematch.symbolic.models import lowered, rebuilt
from pymc_scorematch.symbolic.program import program_of
from pymc_scorematch.symbolic.structure import unknowns
from pymc_scorematch.term import Statement, Term, model_terms, statement_of

_CENTRE_DRAWS = 15
# A draw is on the plateau if the loss has risen by under this share of its parabola. A few such draws change nothing.
_FLATTENED, _MOST_LOST = 0.25, 0.01
# Fewer draws show neither their sd nor how long a chain stays at a point.
_LEAST_DRAWS, _LEAST_FOR_STAYS = 200, 100
# A chain is stuck if its average draw is part of a longer stay.
_LONG_STAY = 5
# A bound within so many sds narrows the posterior of its coordinate, and of those that have this correlation with it.
_NEAR_BOUND, _CORRELATED = 2, 0.5

_MOST_CHECKED = 500
_NO_PROPOSAL = (
    "The independence sampler proposes from the fit's normal approximation, and this model has none: it has effects, "
    "discrete variables, priors with a kink or made of other variables, or parameters that only priors place. "
    f"{USE_NUTS}"
)


@np.errstate(all="ignore")
def _check_density(term: Term, model: pm.Model, posterior: Any) -> None:
    data = term_data(term)
    try:
        # A calibrated loss holds only the stretched draws in range.
        if not term.density.is_regular:
            list(at_each_draw([term.density.logp(as_tensor(data.y, "y")).sum()], model, posterior))
        centre = central_density(term, model, posterior)
    except UNDEFINED as error:
        need = error if isinstance(error, ParameterValueError) else "a matrix that is not singular"
        report(
            "improper",
            f"The distribution of {term.name!r} needs {need}, which some draws break. They can predict nothing, "
            "and the intervals reach beyond what is possible. Keep the parameters in range by a prior's support or by "
            "a link such as exp.",
        )
    else:
        check_description(data, centre)


def check_densities(posterior: Any, model: pm.Model) -> None:
    """Report the densities that are undefined in some draws, or else miss their data at the posterior's centre."""
    for term in model_terms(model):
        if all(rv.name in posterior for rv in unknowns(term.density.tensors)):
            _check_density(term, model, thin(posterior, _CENTRE_DRAWS))


def check_plateau(problem: Problem, adjustment: Adjustment, mode: np.ndarray, thetas: np.ndarray) -> None:
    """Report draws, shaped (chain, draw, p), that lie where a bounded loss has flattened out.

    There the loss stands far above its level at the mode, or has risen by much less than its curvature
    at the mode predicted.
    """
    if not problem.has_plateau:
        return
    thetas = thetas[:, :: -(-thetas.shape[1] // 100)]
    loss = CalibratedLoss(problem, adjustment)
    rise = np.apply_along_axis(loss.value, -1, thetas) - loss.value(mode)
    far = special.chdtri(len(problem.in_loss), 1e-6)
    lost = rise > far
    if not adjustment.pooled:
        offsets = thetas - adjustment.centre
        predicted = ((offsets @ adjustment.bread) * offsets).sum(axis=-1) / 2
        lost |= (predicted > far) & (rise + loss.value(mode) - loss.value(adjustment.centre) < _FLATTENED * predicted)
    if lost.mean() > _MOST_LOST:
        report(
            "plateau",
            f"{lost.mean():.0%} of the draws (chains {listing(np.flatnonzero(lost.any(axis=1)))}) lie on the plateau "
            "of the bounded loss, far from the estimate, where only the prior holds them. Do not use this posterior. "
            'Tighten the priors, start the chains at the estimate, or use loss="efficient", which has no plateau.',
        )


def check_sds(problem: Problem, expected: np.ndarray, thetas: np.ndarray) -> None:
    """Report where the draws' sd is far from that of `expected`, the draws of the normal approximation."""
    draws = thetas.reshape(-1, thetas.shape[-1])
    if len(draws) < _LEAST_DRAWS:
        return
    draws, expected = (problem.space.natural(points.T).T for points in (draws, expected))
    ratio = draws.std(axis=0) / expected.std(axis=0)
    is_cut = _cut_by_bound(problem, expected)
    off = [i for i in problem.in_loss if ratio[i] > MUCH or (ratio[i] < 1 / MUCH and not is_cut[i])]
    if off:
        names = listing(f"{problem.space.labels[i]} (ratio {ratio[i]:.2g})" for i in off)
        report(
            "posterior sd",
            f"The posterior sd and the sandwich standard error disagree for {names}. Unless the chains failed to mix, "
            "there are too few rows for the large-sample theory behind both, and neither interval is reliable. Use "
            "more data, fewer parameters or tighter priors.",
        )


def check_mixing(acceptance: np.ndarray) -> None:
    """Report independence chains that stuck, as they do in a tail that is heavier than the proposal's."""
    stays = np.diff(np.flatnonzero(np.append(np.ravel(acceptance > 0), True)), prepend=-1)
    if acceptance.size >= _LEAST_FOR_STAYS and stays @ stays > _LONG_STAY * acceptance.size:
        report(
            "not mixed",
            f"The independence sampler stayed at one point for {stays.max()} draws, so the posterior has a tail that "
            'its proposal rarely reaches, and these intervals cannot be trusted. Use sampler="nuts".',
        )


def _cut_by_bound(problem: Problem, draws: np.ndarray) -> np.ndarray:
    """Mark the coordinates that lie near a bound, or move with one that does: their posterior is a thin tail."""
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    is_near = np.minimum(mean - problem.space.lower, problem.space.upper - mean) < _NEAR_BOUND * sd
    covariance = (draws - mean).T @ (draws - mean)[:, is_near] / len(draws)
    return (np.abs(covariance) > _CORRELATED * np.outer(sd, sd[is_near])).any(axis=1)


def _approximation(problem: Problem, adjustment: Adjustment) -> Estimate | None:
    """Return the posterior's mode and the covariance that its curvature implies, if it has a mode."""
    prior = problem.penalty(use_prior=True)
    if prior is not None and not adjustment.pooled:
        with suppress(ConvergenceError):
            return penalised(problem, replace(adjustment, meat=adjustment.bread), prior)
    return None


def _thetas(posterior: Any, model: pm.Model, problem: Problem, near: np.ndarray) -> np.ndarray:
    """Return evenly spaced draws of each chain as (chain, draw, p), in the problem's working coordinates."""
    program = program_of(model.free_RVs, [Coordinates(model).theta_of_variables(problem.space.natural(near))])
    stride = -(-posterior.sizes["draw"] // _MOST_CHECKED)
    chains = zip(*(posterior[rv.name].to_numpy()[:, ::stride] for rv in model.free_RVs), strict=True)
    natural = np.array([[program(*draw)[0] for draw in zip(*chain, strict=True)] for chain in chains])
    return problem.basis.working(natural.reshape(-1, len(near)).T).T.reshape(natural.shape)


def _check(
    idata: Any,
    model: pm.Model,
    problem: Problem,
    adjustment: Adjustment,
    mode: Estimate | None,
    normal: np.ndarray | None,
) -> None:
    posterior = get_group(idata, "posterior")
    if all(rv.name in posterior for rv in model.free_RVs):
        thetas = _thetas(posterior, model, problem, adjustment.centre)
        centre = adjustment.centre if mode is None else mode.theta
        check_plateau(problem, adjustment, centre, thetas)
        if normal is not None:
            check_sds(problem, normal, thetas)


def _sample_as_it_stands(draws: int, model: pm.Model, kwargs: dict[str, Any]) -> Any:
    terms = [term_data(term) for term in model_terms(model)]
    idata = pm.sample(draws, model=model if "step" in kwargs else lowered(model), **kwargs)
    if has_group(idata, "posterior"):
        rates = np.array([term.learning_rate for term in terms])
        idata.posterior.attrs.update(posterior_attrs(terms, Settings(calibration=None), rates))
        if (kwargs.get("idata_kwargs") or {}).get("log_likelihood", True):
            add_log_likelihood(idata, model)
        # The check needs the loss's own minimum, which a model sampled this way need not have.
        with suppress(ConvergenceError, ValueError):
            if any(term.loss.bounded for term in terms):
                problem = ModelProblem(model).conditioned()
                adjustment = adjust(problem, sandwich(problem, Settings()), None)
                _check(idata, model, problem, adjustment, _approximation(problem, adjustment), None)
    return idata


def _by_pymc(draws: int, model: pm.Model, found: Calibrated, normal: np.ndarray | None, kwargs: dict[str, Any]) -> Any:
    problem, start = found.problem, found.calibration.own_start
    if normal is not None:
        centre = problem.space.variables(normal.mean(axis=0))
        start = {rv.name: np.asarray(centre[rv.name], rv.dtype) for rv in model.free_RVs}
    # A parameter outside the loss may be far from normal, and is left to PyMC's adaptation.
    is_normal = problem.reads.any(axis=0).all()
    return pm.sample(draws, **sampler_options(model, start, problem.space, normal if is_normal else None, kwargs))


def _sample_calibrated(
    draws: int, model: pm.Model, found: Calibrated, independence: Options | None, kwargs: dict[str, Any]
) -> Any:
    """Sample a calibrated model, whose calibration is `found`."""
    problem, adjustment = found.problem, found.calibration.adjustment
    mode, normal = _approximation(problem, adjustment), None
    if mode is not None and found.calibration.reference is None:
        # These draws only tune the sampler and the checks, so they need no seed from the user.
        count = draws_for_metric(len(mode.theta))
        normal = problem.space.normal_draws(mode.theta, mode.root, count, np.random.default_rng(0))
    if independence is None:
        idata = _by_pymc(draws, model, found, normal, kwargs)
    elif normal is None:
        raise ConvergenceError(_NO_PROPOSAL)
    else:
        idata = sample_independently(draws, model, problem, normal, independence)
    if has_group(idata, "posterior"):
        idata.posterior.attrs.update(found.calibration.attrs)
        merge_into(idata, "constant_data", found.calibration.stored())
        if independence and independence.compute_convergence_checks:
            check_mixing(idata.sample_stats["acceptance_rate"].to_numpy())
        _check(idata, found.calibration.reference or model, problem, adjustment, mode, normal)
    return idata


def sample(
    draws: int = 1000,
    *,
    calibration: str | None = "curvature",
    cluster: Any = None,
    neighbours: Any = None,
    cov_type: str = "HC0",
    effects: Sequence[str] | None = None,
    sampler: str = "nuts",
    model: pm.Model | None = None,
    **kwargs: Any,
) -> Any:
    """Calibrate a model and sample its generalized posterior.

    This is `calibrate`, and then ``pm.sample``. Unless `kwargs` choose a sampler, it runs four chains of PyMC's NUTS
    from the estimate with ``target_accept=0.9``. Where the posterior is nearly normal, the sandwich covariance sets the
    mass matrix, and tuning takes 150 steps. It warns if chains drift to where a bounded loss is flat, if posterior sds
    are far from the sandwich standard errors, or if the fitted density does not describe the data.

    Parameters
    ----------
    draws : int
        How many draws to keep in each chain.
    calibration : {"curvature", "magnitude", None}
        See `calibrate`. None leaves the loss uncalibrated, so intervals do not have their nominal coverage.
    cluster, neighbours, cov_type
        As in `fit_map`.
    effects : list of str, optional
        As in `calibrate`.
    sampler : {"nuts", "independence"}
        ``"independence"`` is Metropolis with proposals from a t distribution around the fit. It samples the same
        posterior several times faster and compiles nothing, but needs a model without effects and with up to
        about 50 parameters. Where it cannot mix, it raises `ConvergenceError`. Of `kwargs` it takes `chains`,
        `random_seed`, `var_names`, `progressbar` and `tune`, the proposals in each of up to four rounds of tuning.
    model : pm.Model, optional
        A model from `calibrate` is sampled with the calibration that it has. For the model of a `Regression`, this is
        the same as `Regression.sample`.
    **kwargs
        Passed to ``pm.sample``. A `step` is made again for the calibrated model, with the same arguments.
        The first chain's `initvals` also start the calibration's fit.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns, with `observed_data` filled in. ``posterior.attrs`` holds
        `calibration`, `learning_rate`, `calibration_from_pilot`, the kinds of its `findings`, and `effects`, which
        names what was taken for latent effects. Terms enter `log_likelihood`, beside any observed variables, only
        if all have ``loss="likelihood"`` and a learning rate of 1, with ``calibration=None``.
        That makes an ordinary posterior.

    References
    ----------
    Ribatet, Cooley and Davison (2012), "Bayesian Inference from Composite Likelihoods, with an Application to Spatial
    Extremes", Statistica Sinica 22.

    Matsubara, Knoblauch, Briol and Oates (2023), "Generalised Bayesian Inference for Discrete Intractable Likelihood",
    arXiv:2206.08420.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> with pm.Model() as model:
    ...     density = pms.MeanCMP(pm.Normal("log_mu", 0, 2), nu=pm.HalfNormal("nu", 2))
    ...     term = pms.score_matching("art", density, observed=students["art"], loss="efficient")
    >>> idata = pms.sample(300, sampler="independence", model=model, random_seed=1, progressbar=False)
    >>> print(f"{idata.posterior.log_mu.mean():.1f}")
    0.5
    """
    check_choice("calibration", calibration, ["curvature", "magnitude", None])
    check_choice("sampler", sampler, ["nuts", "independence"])
    independence = Options.of(kwargs) if sampler == "independence" else None
    model = pm.modelcontext(model)
    for term in model_terms(model):
        term.data()
    carried, cluster = calibration_of(model), dependence(cluster, neighbours)
    is_asked = cluster is not None or cov_type != "HC0" or effects is not None
    if is_asked and (calibration is None or carried is not None):
        raise ValueError(
            "neighbours, cluster, cov_type and effects act through the calibration. Pass them where the model is "
            "calibrated."
        )
    if independence and calibration is None and carried is None:
        raise ValueError(f"The independence sampler needs a calibration, and this is None. {USE_NUTS}")
    statement = statement_of(model)
    with gathered() as findings, statement.checking(True):
        if carried is not None:
            carried.check_model(model)
            # PyMC's copies do not keep the order of the variables, which is that of theta.
            model = rebuilt(model, order=list(carried.own_start) or None)
            problem = ModelProblem(carried.reference or model, carried.start).in_basis(carried.basis)
            idata = _sample_calibrated(draws, model, Calibrated(carried, problem), independence, kwargs)
        elif calibration is None:
            idata = _sample_as_it_stands(draws, model, kwargs)
        else:
            model = statement.completed or model
            refusal = ConvergenceError(_NO_PROPOSAL) if independence else None
            arguments = calibration, cluster, cov_type, effects, *_for_calibration(model, kwargs)
            found = find_calibration(model, statement, *arguments, refusal)
            calibrated = calibrated_model(model, found.calibration)
            idata = _sample_calibrated(draws, calibrated, found, independence, kwargs)
        if not has_group(idata, "posterior"):
            return idata
        _check_description(idata, model, statement, cluster)
    of_terms = [finding for term in model_terms(model) for finding in term.findings]
    idata.posterior.attrs.update(with_findings(idata.posterior.attrs, [*of_terms, *findings]), **statement.attrs)
    return idata


def _check_description(idata: Any, model: pm.Model, statement: Statement, cluster: Any) -> None:
    """Store the responses with a posterior, and report how it fails to describe them."""
    if statement.observed is None:
        add_observed_data(idata, model)
    else:
        set_group(idata, "observed_data", statement.observed)
    posterior = get_group(idata, "posterior")
    check_densities(posterior, model)
    statement.check_estimate({str(name): draws.mean(["chain", "draw"]) for name, draws in posterior.items()}, cluster)


def _for_calibration(model: pm.Model, kwargs: dict[str, Any]) -> tuple[dict[str, Any], Any, bool]:
    """Return the initial values, the seed and the progress bar that `pm.sample`'s arguments give a single chain."""
    # PyMC also takes initial values on the scale of a transform, which the fit does not use.
    transformed = {value.name for value in model.value_vars} - {rv.name for rv in model.free_RVs}
    first = starts_by_chain(kwargs.get("initvals"))[0]
    seed = kwargs.get("random_seed")
    return (
        {name: value for name, value in first.items() if name not in transformed},
        int(seed[0]) if isinstance(seed, Sequence | np.ndarray) else seed,
        bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet"),
    )
