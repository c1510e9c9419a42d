"""`loo` and `compare`: judge fits and posteriors on units that they have not seen, without refits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.covariance.units import Clusters, whole_frequencies
from pymc_scorematch.display import Summary, progress
from pymc_scorematch.errors import as_notes, describe_rows, gathered, listing, report
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.resampling.held_out import HeldOut, OfFit, OfPosterior, Result
from pymc_scorematch.resampling.scores import (
    check_comparable,
    describe_losses,
    lacking_normaliser,
    ranking,
    rates_of,
    scoring_losses,
)


def _read(result: Any, model: Any, draws: int | None) -> Result:
    return OfFit(result) if isinstance(result, Fit) else OfPosterior(result, model, draws)


def _named(result: Result, chosen: np.ndarray) -> str:
    if isinstance(result.units, Clusters):
        return f"{chosen.sum()} of the clusters ({listing(result.units.names[chosen], 5)})"
    return describe_rows(chosen)


def _check(result: Result, found: HeldOut, name: str) -> None:
    """Refuse a loss that is no number, and report the units on which the approximation fails."""
    remedy = "cross_validate refits, and needs no approximation."
    if (bad := ~np.isfinite(found.inside + found.outside)).any():
        raise ValueError(
            f"{name} has no finite held-out loss in {_named(result, bad)}: its density is no distribution there, or "
            "rules them out. Check those for errors, and merge rare levels."
        )
    if (bad := ~(found.k <= result.good_k)).any():
        report(
            "influential units",
            f"{name} rests heavily on {_named(result, bad)}, with a {result.diagnostic} of up to "
            f"{found.k[bad].max():.2f}. Above {result.good_k:.2f} the held-out loss is unreliable. "
            + (remedy if isinstance(result, OfFit) else f"Check those for errors. For fits, {remedy}"),
        )


def _describe_units(result: Result) -> list[str]:
    units, problem = result.units, result.problem
    notes = [f"Held out: each of {units.count(problem):g} {units.noun} in turn"]
    if isinstance(units, Neighbours):
        notes[0] += ", each with its neighbours"
    if result.group_count:
        notes[0] += ", with the effects of held-out groups integrated out"
    if any(term.sampling is not None for term in problem.terms):
        notes.append("Rows count by their sampling weights, scaled to average 1")
    return notes


def loo(result: Any, model: Any = None, *, draws: int | None = None, progressbar: bool = True) -> Any:
    """Return the expected log density of new data, by leaving out each row or cluster in turn.

    The density is the normalised one, whatever loss was fitted, so ``az.compare`` can set the result beside that of
    any PyMC model of the same rows. Clusters are left out whole, as are a fit's groups. A posterior with effects and
    without `cluster` leaves out rows, and so predicts a new row of a known group. Nothing is refitted: a fit takes one
    Newton step for each row or cluster, and a posterior uses Pareto-smoothed importance sampling.

    Parameters
    ----------
    result : Fit, InferenceData or DataTree
        For networks, and your own densities of several columns, use `compare`.
    model : pm.Model or Regression, optional
        As in `pit`.
    draws : int, optional
        From a posterior, how many draws of each chain to use. Your own density needs a sum or a quadrature in each.
    progressbar : bool

    Returns
    -------
    arviz's ELPDData
        With pointwise values. For a fit, `pareto_k` holds the leverage of each row or cluster. A warning names those
        for which it is too high.

    References
    ----------
    Vehtari, Gelman and Gabry (2017), "Practical Bayesian model evaluation using leave-one-out cross-validation and
    WAIC", Statistics and Computing 27.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> pms.loo(fit)
               Estimate       SE
    elpd_loo   -1579.08    ...
    p_loo          4.23
    <BLANKLINE>
    Held out: each of 915 rows in turn
    Method: one Newton step from the estimate
    Largest leverage: 0.09
    """
    # ArviZ takes seconds to import.
    from pymc_scorematch.elpd import elpd_data

    read = _read(result, model, draws)
    if reason := lacking_normaliser(read):
        raise ValueError(f"loo needs the normalised density, and this model has none. {reason} Use pms.compare.")
    models = {"The model": read}
    check_comparable(models, "log")
    copies = whole_frequencies(read.units.repeats(read.problem), "loo")
    with progress("Leaving out", None, progressbar):
        found = read.held_out(scoring_losses(read, models, "log"), rates_of(read.problem, "log"))
    with gathered() as findings:
        _check(read, found, "The model")
    dim, labels = ("cluster", read.units.names) if isinstance(read.units, Clusters) else ("row", np.arange(len(copies)))
    inside, outside, k = (xr.DataArray(np.repeat(each, copies), {dim: np.repeat(labels, copies)}) for each in found)
    notes = [*_describe_units(read), f"Method: {read.method}", f"Largest {read.diagnostic}: {found.k.max():.2f}"]
    return elpd_data(-outside, -inside, k, read.good_k, read.draws, [*notes, *as_notes(findings)])


def compare(
    results: Mapping[str, Any], *, score: str | None = None, draws: int | None = None, progressbar: bool = True
) -> Summary:
    """Rank models by their loss on each row or cluster when it is left out, without refits.

    The models must have the same rows, weights and clusters. See `loo` for the method and its reference.

    Parameters
    ----------
    results : dict
        By the models' names: a `Fit`, or a pair of a posterior and its model or `Regression`.
    score : {"log", "loss"}, optional
        As in `cross_validate`. The default is ``"log"`` if every model has a normalised density. Otherwise it is
        ``"loss"``, which all must share, and which is no log likelihood.
    draws : int, optional
        As in `loo`.
    progressbar : bool

    Returns
    -------
    DataFrame
        As from `cross_validate`: best model first, with `loss`, `se`, `difference` and `se_difference` per row.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fits = {rhs: pms.Regression(f"art ~ {rhs}", students, "cmp_mean").fit() for rhs in ["fem", "fem + ment"]}
    >>> pms.compare(fits)[["loss", "difference", "se_difference"]].round(3)
                 loss  difference  se_difference
    fem + ment  1.723       0.000           0.00
    fem         1.762       0.038           0.01
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError('results must be a dict by name, as in {"small": fit, "large": (idata, model)}.')
    models = {}
    for name, given in results.items():
        pair = (given, None) if isinstance(given, Fit) else given
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{name!r} must be a Fit, or a pair (posterior, model); got {type(given).__name__}.")
        models[name] = _read(pair[0], pair[1], draws)
    score = score or ("loss" if any(map(lacking_normaliser, models.values())) else "log")
    check_comparable(models, score)
    totals = {}
    with gathered() as findings, progress("Leaving out", None, progressbar):
        for name, model in models.items():
            losses = scoring_losses(model, models, score)
            found = model.held_out(losses, rates_of(model.problem, score))
            _check(model, found, repr(name))
            totals[name] = found.outside * model.units.repeats(model.problem)
    methods = " and ".join(dict.fromkeys(each.method for each in models.values()))
    notes = [f"Held-out loss per row, by {methods}; lower is better", *_describe_units(model), *describe_losses(losses)]
    return ranking(totals, model, [*notes, *as_notes(findings)])
