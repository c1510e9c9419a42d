"""Compare models without a likelihood, by their loss or log probability on held-out rows."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from pymc_scorematch.display import Summary
from pymc_scorematch.errors import ConvergenceError, DataError, check_count
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.resampling.refitting import Refitter, refitter_of, run_all
from pymc_scorematch.resampling.scores import (
    check_comparable,
    describe_losses,
    pointwise,
    ranking,
    rates_of,
    scoring_losses,
)


def _fold(
    models: Mapping[str, Refitter], fold_of_unit: np.ndarray, score: str, job: tuple[str, int]
) -> list[np.ndarray]:
    """Refit one model without one fold, and return each term's loss in the rows of that fold."""
    name, fold = job
    fitted = models[name]
    kept = fold_of_unit != fold
    try:
        theta = fitted.refit(*fitted.units.weighted(fitted.problem, kept))
    except (ConvergenceError, DataError) as error:
        raise ConvergenceError(
            f"{name!r} cannot be fitted without fold {fold}. Merge rare levels, or use more folds. {error}"
        ) from error
    held_out = [~kept[codes] for codes in fitted.units.of_rows(fitted.problem)]
    losses = scoring_losses(fitted, models, score)
    try:
        return [_held_out(fitted, term, loss, theta, held_out[term]) for term, loss in enumerate(losses)]
    except ValueError as error:
        raise ValueError(f"{name!r} has no {score} score in fold {fold}, so leave it out. {error}") from error


def _held_out(fitted: Refitter, term: int, loss: Loss | None, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if loss is not None:
        return pointwise(fitted.problem, term, loss, theta)[rows]
    values = -fitted.log_probabilities(term, theta, rows)
    if not np.isfinite(values).all():
        raise ValueError(f"It is no distribution in {(~np.isfinite(values)).sum()} held-out rows, or rules them out.")
    return values


def cross_validate(
    fits: Mapping[str, Fit],
    folds: int = 10,
    *,
    score: str | None = None,
    executor: Executor | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Summary:
    """Rank models by K-fold held-out loss, or log probability.

    The models must have the same rows, weights and clusters; their densities may differ.
    A cluster, or a weighted row, is held out whole.

    Parameters
    ----------
    fits : dict of Fit
        By the models' names.
    folds : int
        How many parts the data are split into. Each model is refitted without each part.
    score : {"loss", "log"}, optional
        ``"loss"`` is the loss that was fitted, and needs the same loss and support in all models. ``"log"`` is
        minus the log probability or density, for one response. It compares any families and losses, and needs
        the normaliser: for your own density that is a sum or a quadrature in each row. The default is ``"loss"``,
        and ``"log"`` if a fit has a group term: a held-out group is scored as a whole, with its effect integrated out.
    executor, random_seed, progressbar
        As in `bootstrap`.

    Returns
    -------
    DataFrame
        Best model first. `loss` is the mean held-out loss per row and `se` its standard error.
        `difference` is the excess over the best model, and `se_difference` comes from paired rows.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fits = {rhs: pms.Regression(f"art ~ {rhs}", students, "cmp_mean").fit() for rhs in ["fem", "fem + ment"]}
    >>> pms.cross_validate(fits, folds=5, score="log", random_seed=1)[["loss"]].round(2)
                loss
    fem + ment  1.73
    fem         1.76
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('fits must be a dict of fits by name, as in {"small": fit, "large": other}.')
    check_count("folds", folds, least=2)
    models = {name: refitter_of(fit, "Cross-validation") for name, fit in fits.items()}
    score = score or ("log" if any(fitted.group_count for fitted in models.values()) else "loss")
    check_comparable(models, score)
    fitted = next(iter(models.values()))
    for each in models.values():
        each.units.check_independent("Cross-validation")
    problem = fitted.problem
    units = fitted.units.of_rows(problem)
    count = len(fitted.units.repeats(problem))
    if folds > count:
        raise ValueError(f"There are only {count} rows or clusters to share among {folds} folds. Use fewer folds.")
    fold_of_unit = np.random.default_rng(random_seed).permutation(count) % folds
    task = partial(_fold, models, fold_of_unit, score)
    jobs = [(name, fold) for name in models for fold in range(folds)]
    totals = {name: np.zeros(count) for name in models}
    for (name, fold), losses in zip(jobs, run_all(task, jobs, executor, "Cross-validation", progressbar), strict=True):
        for term, unit, rho, rate in zip(problem.terms, units, losses, rates_of(problem, score), strict=True):
            out = fold_of_unit[unit] == fold
            totals[name] += np.bincount(unit[out], rate * term.frequencies[out] * rho, count)
    title = f"Held-out loss per row in {folds} folds; lower is better"
    return ranking(totals, fitted, [title, *describe_losses(scoring_losses(fitted, models, score))])
