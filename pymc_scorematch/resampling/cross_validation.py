"""Compare models without a likelihood, by their loss on held-out rows."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.errors import ConvergenceError, DataError, check_count
from pymc_scorematch.fitting.estimate import estimate
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.problems.problem import Problem
from pymc_scorematch.resampling.parallel import run_all
from pymc_scorematch.resampling.units import check_refittable, with_copies
from pymc_scorematch.tables import Summary, summary_table

Source = tuple[Problem, Settings, np.ndarray]


def _units(problem: Problem, settings: Settings) -> list[np.ndarray]:
    """Number each term's rows by the independent unit that they belong to."""
    if settings.clusters is not None:
        return list(settings.clusters.codes)
    units, start = {}, 0
    for row_set in problem.row_sets():
        rows = len(problem.terms[row_set[0]].y)
        units.update(dict.fromkeys(row_set, start + np.arange(rows)))
        start += rows
    return [units[term] for term in sorted(units)]


def _traits(source: Source) -> dict[str, list[Any]]:
    """List what must agree between two models for their losses to be on one scale."""
    problem, settings, theta = source
    supports = [problem.density(index, theta).support.limits(term.y.shape) for index, term in enumerate(problem.terms)]
    return {
        "rows": [part for term in problem.terms for part in (term.y, term.frequencies)],
        "losses": [part for term in problem.terms for part in (term.loss, term.learning_rate)],
        "supports": [bound for bounds in supports for bound in bounds],
        "clusters": _units(problem, settings),
    }


def _check_comparable(sources: Mapping[str, Source]) -> None:
    (first, expected), *others = ((name, _traits(source)) for name, source in sources.items())
    for name, traits in others:
        for trait, values in traits.items():
            if len(values) != len(expected[trait]) or not all(map(np.array_equal, values, expected[trait])):
                remedy = (
                    "Pass one fit's entry of fit.losses as loss= to all." if trait == "losses" else "Give all the same."
                )
                raise ValueError(
                    f"{first!r} and {name!r} use different {trait}, so their losses cannot be compared. {remedy}"
                )


@dataclass(frozen=True)
class _Fold:
    """Refits one model without one fold, and returns each term's loss per row."""

    sources: Mapping[str, Source]
    units: list[np.ndarray]
    fold_of_unit: np.ndarray

    def __call__(self, job: tuple[str, int]) -> list[np.ndarray]:
        (problem, settings, theta), kept = self.sources[job[0]], self.fold_of_unit != job[1]
        if settings.clusters is not None:
            training, settings = with_copies(problem, settings, settings.clusters.copies * kept)
        else:
            training = problem.with_frequencies(
                [t.frequencies * kept[u] for t, u in zip(problem.terms, self.units, strict=True)]
            )
        try:
            theta = estimate(training, settings, near=theta).theta
        except (ConvergenceError, DataError) as error:
            raise ConvergenceError(
                f"{job[0]!r} cannot be fitted without fold {job[1]}. Merge rare levels, or use more folds. {error}"
            ) from error
        return [problem.pointwise(term, theta)[~kept[units]] for term, units in enumerate(self.units)]


def cross_validate(
    fits: Mapping[str, Fit],
    folds: int = 10,
    *,
    executor: Executor | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Summary:
    """Rank models by K-fold held-out loss.

    The models must have the same rows, weights, clusters, support and loss; their densities may differ.
    A cluster, or a weighted row, is held out whole.

    Parameters
    ----------
    fits : dict of Fit
        By the models' names.
    folds : int
    executor, random_seed, progressbar
        As in `bootstrap`.

    Returns
    -------
    DataFrame
        Best model first. `loss` is the mean held-out loss per row and `se` its standard error.
        `difference` is the excess over the best model, and `se_difference` comes from paired rows.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('fits must be a dict of fits by name, as in {"small": fit, "large": other}.')
    check_count("folds", folds, least=2)
    sources = {name: source_of(fit) for name, fit in fits.items()}
    for problem, _, _ in sources.values():
        check_refittable(problem, "Cross-validation")
    _check_comparable(sources)
    problem, settings, _ = next(iter(sources.values()))
    units = _units(problem, settings)
    count = 1 + max(int(unit.max()) for unit in units)
    if folds > count:
        raise ValueError(f"There are only {count} rows or clusters to share among {folds} folds. Use fewer folds.")
    task = _Fold(sources, units, np.random.default_rng(random_seed).permutation(count) % folds)
    jobs = [(name, fold) for name in sources for fold in range(folds)]
    totals = {name: np.zeros(count) for name in sources}
    for (name, fold), losses in zip(jobs, run_all(task, jobs, executor, "Cross-validation", progressbar), strict=True):
        for term, unit, rho in zip(problem.terms, units, losses, strict=True):
            out = task.fold_of_unit[unit] == fold
            totals[name] += np.bincount(unit[out], term.learning_rate * term.frequencies[out] * rho, count)
    sizes = sum(np.bincount(units[first], problem.terms[first].frequencies, count) for first, *_ in problem.row_sets())
    notes = [
        f"Held-out loss per row in {folds} folds; lower is better",
        *(f"Loss: {term.loss!r}" for term in problem.terms),
    ]
    return _ranking(totals, np.asarray(sizes), settings.clusters is not None, notes)


def _ranking(totals: dict[str, np.ndarray], sizes: np.ndarray, clustered: bool, notes: list[str]) -> Summary:
    # A row of weight w is w independent rows, and a cluster is one unit however large.
    copies = np.minimum(np.ceil(sizes), 1) if clustered else sizes

    def mean_and_se(total: np.ndarray) -> tuple[float, float]:
        mean = total.sum() / sizes.sum()
        squares = (total - mean * sizes)[copies > 0] ** 2 / copies[copies > 0]
        return mean, np.sqrt(squares.sum() * copies.sum() / (copies.sum() - 1)) / sizes.sum()

    names = sorted(totals, key=lambda name: totals[name].sum())
    rows = np.array([[*mean_and_se(totals[name]), *mean_and_se(totals[name] - totals[names[0]])] for name in names])
    return summary_table(dict(zip(["loss", "se", "difference", "se_difference"], rows.T, strict=True)), names, notes)
