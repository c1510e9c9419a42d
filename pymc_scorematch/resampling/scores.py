"""What held-out rows are scored by, when models can be compared, and the table that ranks them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import check_choice
from pymc_scorematch.fitting.estimate import IncompleteProblem
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.supports.box import Box
from pymc_scorematch.supports.shapes import Circle
from pymc_scorematch.symbolic.program import evaluate

NO_GAPS = "A row that lacks items has no loss by which to compare models. Fit them with dropna=True."
_REMEDIES = {
    "neighbours": "Give all the same graph, as neighbours= or as field=.",
    "weights": "Give all the same. A field leaves out the sites beside missing ones, so it compares only with fields.",
    "rows": "Give all the same responses, in the same order.",
    "losses": 'Pass one fit\'s entry of fit.losses as loss= to all, or for one response pass score="log".',
    "clusters": "Give all the same. A group term makes a fit's groups its clusters, so pass those as cluster=.",
}


class Scored(Protocol):
    """A model's rows and their independent units, with some value of theta."""

    problem: Problem
    units: Units
    theta: np.ndarray
    # The number of effects that were integrated out.
    group_count: int | None


def lacking_normaliser(model: Scored) -> str | None:
    """Say why a model has no normalised log density, if it has none."""
    for index, term in enumerate(model.problem.terms):
        density = model.problem.density(index, model.theta)
        if density.has_normaliser:
            continue
        if term.responses > 1:
            return "It has several responses, whose normaliser is out of reach."
        if not isinstance(density.support, Box | Circle):
            return f"Its normaliser over {density.support!r} is out of reach."
    return None


def _shared_losses(model: Scored, models: Mapping[str, Scored]) -> list[Loss]:
    """Return each term's loss, with the moves of all the models if it has moves."""
    by_model = [each.problem.terms for each in models.values()]
    return [
        term.loss.shared_with([terms[index].loss for terms in by_model if index < len(terms)])
        for index, term in enumerate(model.problem.terms)
    ]


def scoring_losses(model: Scored, models: Mapping[str, Scored], score: str) -> list[Loss | None]:
    """Return the loss that scores each term, or None for minus its log density.

    Only equal losses compare, so each gets the mean of all models' data for each row, such as centres.
    """
    if score == "log":
        return [None] * len(model.problem.terms)
    losses: list[Loss | None] = []
    for index, loss in enumerate(_shared_losses(model, models)):
        by_model = [each.problem.terms[index].arrays[1:] for each in models.values()] if loss.row_data else []
        losses.append(loss.with_row_data([np.mean(each, axis=0) for each in zip(*by_model, strict=True)]))
    return losses


def _traits(model: Scored, score: str, models: Mapping[str, Scored]) -> dict[str, list[Any]]:
    """List what must agree between two models for their losses to be on one scale."""
    problem = model.problem
    supports = [problem.density(index, model.theta).support for index in range(len(problem.terms))]
    traits: dict[str, list[Any]] = {
        "rows": [term.y for term in problem.terms],
        "weights": [part for term in problem.terms for part in (term.frequencies, term.copies)],
    }
    if score == "log":
        # Probabilities and densities are not on one scale.
        traits["kinds of response, counts in one and continuous in the other"] = [s.discrete for s in supports]
    else:
        traits["losses"] = [*_shared_losses(model, models), *problem.learning_rates]
        traits["supports"] = [
            b for s, term in zip(supports, problem.terms, strict=True) for b in s.values(term.y.shape)
        ]
        traits["supports"] += [repr(s) for s in supports if not s.tensors]
    pairs = model.units.graph.nonzero() if isinstance(model.units, Neighbours) else [np.zeros(0, dtype=int)] * 2
    traits["neighbours"] = [np.sort(np.ravel_multi_index(pairs, [len(problem.terms[0].y)] * 2))]
    return traits | {"clusters": model.units.of_rows(problem)}


def check_comparable(models: Mapping[str, Scored], score: str) -> None:
    """Refuse models that cannot be given one score."""
    check_choice("score", score, [None, "loss", "log"])
    for name, model in models.items():
        if isinstance(model.problem, IncompleteProblem):
            raise ValueError(NO_GAPS)
        if score == "loss" and model.group_count:
            raise ValueError(
                'A held-out group has no known effect, and so no loss. Use score="log", which averages over it.'
            )
        if score == "log" and (reason := lacking_normaliser(model)):
            raise ValueError(f'{name!r} has no log score, so leave it out. {reason} Or use score="loss".')
    (first, expected), *others = ((name, _traits(model, score, models)) for name, model in models.items())
    for name, traits in others:
        for trait, values in traits.items():
            if len(values) != len(expected[trait]) or not all(map(np.array_equal, values, expected[trait])):
                remedy = _REMEDIES.get(trait, "Give all the same.")
                raise ValueError(
                    f"{first!r} and {name!r} use different {trait}, so their losses cannot be compared. {remedy}"
                )


def with_loss(problem: Problem, term: int, loss: Loss) -> Problem:
    """Return the problem in which one term has another loss."""
    return problem.with_terms([replace(t, loss=loss) if i == term else t for i, t in enumerate(problem.terms)])


def pointwise(problem: Problem, term: int, loss: Loss, theta: np.ndarray) -> np.ndarray:
    """Return any loss of a term's rows."""
    data = problem.terms[term]
    if loss == data.loss:
        return with_loss(problem, term, loss).pointwise(term, theta)
    return evaluate([loss.pointwise(problem.density(term, theta), as_tensor(data.y, "y"))])[0]


def rates_of(problem: Problem, score: str) -> np.ndarray:
    """Return each term's factor in the score."""
    return problem.learning_rates if score == "loss" else np.ones(len(problem.terms))


def describe_losses(losses: Sequence[Loss | None]) -> list[str]:
    """Return a table's notes on what scores each term."""
    return [f"Loss: {'minus the log probability' if loss is None else repr(loss)}" for loss in losses]


def ranking(totals: Mapping[str, np.ndarray], model: Scored, notes: list[str]) -> Summary:
    """Rank models by their total losses in each of the units, which they share with `model`."""
    problem = model.problem
    codes, copies = model.units.of_rows(problem), model.units.repeats(problem)
    sizes = np.sum(
        [np.bincount(codes[i], problem.terms[i].frequencies, len(copies)) for i, *_ in problem.row_sets()], 0
    )

    def mean_and_se(total: np.ndarray) -> tuple[float, float]:
        mean = total.sum() / sizes.sum()
        (variance,) = model.units.variances((total - mean * sizes)[:, None], copies)
        return mean, np.sqrt(variance * copies.sum() / (copies.sum() - 1)) / sizes.sum()

    names = sorted(totals, key=lambda name: totals[name].sum())
    rows = np.array([[*mean_and_se(totals[name]), *mean_and_se(totals[name] - totals[names[0]])] for name in names])
    return summary_table(dict(zip(["loss", "se", "difference", "se_difference"], rows.T, strict=True)), names, notes)
