"""Compare models without a likelihood, by their loss or log probability on held-out rows."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import ConvergenceError, DataError, check_choice, check_count
from pymc_scorematch.fitting.estimate import IncompleteProblem
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.resampling.refitting import Refitter, refitter_of, run_all
from pymc_scorematch.symbolic.program import evaluate

_REMEDIES = {
    "losses": 'Pass score="log", or one fit\'s entry of fit.losses as loss= to all.',
    "clusters": "Give all the same. A group term makes its groups the clusters, so pass those as cluster=.",
}


def _scoring_losses(fitted: Refitter, models: Mapping[str, Refitter]) -> list[Loss]:
    """Return each term's loss, with the moves of all the models if it has moves."""
    by_model = [each.problem.terms for each in models.values()]
    return [
        term.loss.shared_with([terms[index].loss for terms in by_model if index < len(terms)])
        for index, term in enumerate(fitted.problem.terms)
    ]


def _traits(fitted: Refitter, score: str, models: Mapping[str, Refitter]) -> dict[str, list[Any]]:
    """List what must agree between two models for their losses to be on one scale."""
    problem = fitted.problem
    supports = [problem.density(index, fitted.theta).support for index in range(len(problem.terms))]
    traits: dict[str, list[Any]] = {
        "rows": [part for term in problem.terms for part in (term.y, term.frequencies, term.copies)]
    }
    if score == "log":
        # Probabilities and densities are not on one scale.
        traits["kinds of response, counts in one and continuous in the other"] = [s.discrete for s in supports]
    else:
        traits["losses"] = [*_scoring_losses(fitted, models), *problem.learning_rates]
        traits["supports"] = [
            b for s, term in zip(supports, problem.terms, strict=True) for b in s.values(term.y.shape)
        ]
        traits["supports"] += [repr(s) for s in supports if not s.tensors]
    return traits | {"clusters": fitted.units.of_rows(problem)}


def _check_comparable(models: Mapping[str, Refitter], score: str) -> None:
    (first, expected), *others = ((name, _traits(fitted, score, models)) for name, fitted in models.items())
    for name, traits in others:
        for trait, values in traits.items():
            if len(values) != len(expected[trait]) or not all(map(np.array_equal, values, expected[trait])):
                remedy = _REMEDIES.get(trait, "Give all the same.")
                raise ValueError(
                    f"{first!r} and {name!r} use different {trait}, so their losses cannot be compared. {remedy}"
                )


@dataclass(frozen=True)
class _Fold:
    """Refits one model without one fold, and returns each term's loss in the rows of that fold."""

    models: Mapping[str, Refitter]
    fold_of_unit: np.ndarray
    score: str

    def __call__(self, job: tuple[str, int]) -> list[np.ndarray]:
        name, fold = job
        fitted = self.models[name]
        kept = self.fold_of_unit != fold
        try:
            theta = fitted.refit(*fitted.units.weighted(fitted.problem, kept))
        except (ConvergenceError, DataError) as error:
            raise ConvergenceError(
                f"{name!r} cannot be fitted without fold {fold}. Merge rare levels, or use more folds. {error}"
            ) from error
        held_out = [~kept[codes] for codes in fitted.units.of_rows(fitted.problem)]
        if self.score == "loss":
            problem = _with_common_row_data(fitted.problem, self.models)
            losses = _scoring_losses(fitted, self.models)
            return [_pointwise(problem, term, losses[term], theta)[rows] for term, rows in enumerate(held_out)]
        try:
            return [_log_loss(fitted, term, theta, rows) for term, rows in enumerate(held_out)]
        except ValueError as error:
            raise ValueError(f"{name!r} has no log score in fold {fold}, so leave it out. {error}") from error


def _pointwise(problem: Problem, term: int, loss: Loss, theta: np.ndarray) -> np.ndarray:
    data = problem.terms[term]
    if loss == data.loss:
        return problem.pointwise(term, theta)
    return evaluate([loss.pointwise(problem.density(term, theta), as_tensor(data.y, "y"))])[0]


def _with_common_row_data(problem: Problem, models: Mapping[str, Refitter]) -> Problem:
    """Give each loss the mean of all models' data for each row, such as centres, since only equal losses compare."""
    terms = list(problem.terms)
    for index, term in enumerate(terms):
        by_model = [each.problem.terms[index].arrays[1:] for each in models.values()] if term.loss.row_data else []
        means = [np.mean(each, axis=0) for each in zip(*by_model, strict=True)]
        terms[index] = replace(term, loss=term.loss.with_row_data(means))
    return problem.with_terms(terms)


def _log_loss(fitted: Refitter, term: int, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if fitted.problem.terms[term].y.ndim > 1:
        raise ValueError('It has several responses, whose normaliser is out of reach. Or use score="loss".')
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
    score : {"loss", "log"}, optional
        ``"loss"`` is the loss that was fitted, which with the support must be the same in all. ``"log"`` is
        minus the log probability or density, for one response. It compares any families and losses, and needs
        the normaliser: for your own density that is a sum or a quadrature in each row. The default is ``"loss"``,
        and ``"log"`` if a fit has a group term: a held-out group is scored as a whole, over its unknown effect.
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
    check_choice("score", score, [None, "loss", "log"])
    check_count("folds", folds, least=2)
    models = {name: refitter_of(fit, "Cross-validation") for name, fit in fits.items()}
    if any(isinstance(fitted.problem, IncompleteProblem) for fitted in models.values()):
        raise ValueError("A row that lacks items has no loss by which to compare models. Fit them with dropna=True.")
    grouped = any(fitted.group_count for fitted in models.values())
    if grouped and score == "loss":
        raise ValueError(
            'A held-out group has no known effect, and so no loss. Use score="log", which averages over it.'
        )
    score = score or ("log" if grouped else "loss")
    _check_comparable(models, score)
    fitted = next(iter(models.values()))
    problem = fitted.problem
    units = fitted.units.of_rows(problem)
    repeats = fitted.units.repeats(problem)
    count = len(repeats)
    if folds > count:
        raise ValueError(f"There are only {count} rows or clusters to share among {folds} folds. Use fewer folds.")
    task = _Fold(models, np.random.default_rng(random_seed).permutation(count) % folds, score)
    jobs = [(name, fold) for name in models for fold in range(folds)]
    totals = {name: np.zeros(count) for name in models}
    for (name, fold), losses in zip(jobs, run_all(task, jobs, executor, "Cross-validation", progressbar), strict=True):
        for term, unit, rho in zip(problem.terms, units, losses, strict=True):
            out = task.fold_of_unit[unit] == fold
            rate = term.learning_rate if score == "loss" else 1
            totals[name] += np.bincount(unit[out], rate * term.frequencies[out] * rho, count)
    sizes = sum(np.bincount(units[first], problem.terms[first].frequencies, count) for first, *_ in problem.row_sets())
    notes = [
        f"Held-out loss per row in {folds} folds; lower is better",
        *(
            f"Loss: {loss!r}" if score == "loss" else "Loss: minus the log probability"
            for loss in _scoring_losses(fitted, models)
        ),
    ]
    return _ranking(totals, np.asarray(sizes), repeats, notes)


def _ranking(totals: dict[str, np.ndarray], sizes: np.ndarray, copies: np.ndarray, notes: list[str]) -> Summary:
    def mean_and_se(total: np.ndarray) -> tuple[float, float]:
        mean = total.sum() / sizes.sum()
        squares = (total - mean * sizes)[copies > 0] ** 2 / copies[copies > 0]
        return mean, np.sqrt(squares.sum() * copies.sum() / (copies.sum() - 1)) / sizes.sum()

    names = sorted(totals, key=lambda name: totals[name].sum())
    rows = np.array([[*mean_and_se(totals[name]), *mean_and_se(totals[name] - totals[names[0]])] for name in names])
    return summary_table(dict(zip(["loss", "se", "difference", "se_difference"], rows.T, strict=True)), names, notes)
