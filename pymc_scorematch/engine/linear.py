"""Terms whose predictors are given as design matrices, as those of a formula are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.kernels import Recipe, kernel
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import Piece, Pieces, Source, TermData
from pymc_scorematch.engine.space import Space
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.robust import within
from pymc_scorematch.numerics.jacobians import Predictor, Rows, take


@dataclass(frozen=True)
class Node:
    """One response given any others, for some rows."""

    recipe: Recipe
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    predictors: Sequence[Predictor]

    def piece(self, theta: np.ndarray, loss: Loss, settings: Sequence[np.ndarray]) -> Piece:
        values = [predictor.value(theta) for predictor in self.predictors]
        return Piece(kernel(self.recipe, loss), [self.y, self.lower, self.upper, *settings, *values], self.predictors)


def loss_settings(term: TermData, rows: Rows) -> list[list[np.ndarray]]:
    """Return what the kernel of each response reads of the loss, in some rows."""
    scales = np.full(term.y[0].size, getattr(term.loss, "scale", None) or 1.0)[:, None]
    if term.window is None:
        return [[scale] for scale in scales]
    shape = within(term.loss, take(term.window, rows)).shape_at(term.y[rows])
    return [list(each) for each in zip(scales, *(np.atleast_2d(part.T) for part in shape), strict=True)]


@dataclass(frozen=True)
class LinearSource(Source):
    """`nodes(y, rows)` describes a block of rows, and `densities(variables)` all of them."""

    space: Space
    nodes: Callable[[np.ndarray, Rows], Sequence[Node]]
    densities: Callable[[dict[str, np.ndarray]], BaseDensity]

    def bind(self, term: TermData, blocks: Sequence[Rows]) -> Pieces:
        # A small problem keeps its nodes. A large one makes them anew, so that its memory does not grow with the rows.
        @lru_cache(maxsize=None if len(blocks) <= (16 if term.y.ndim == 1 else 8) else 0)
        def nodes(block: int) -> list[tuple[Node, list[np.ndarray]]]:
            rows = blocks[block]
            return list(zip(self.nodes(term.y[rows], rows), loss_settings(term, rows), strict=True))

        return lambda theta, loss, _: lambda block: [node.piece(theta, loss, given) for node, given in nodes(block)]

    def density(self, theta: np.ndarray) -> BaseDensity:
        return self.densities(self.space.variables(theta))


class LinearProblem(Problem):
    """One term with linear predictors, and no prior."""

    def __init__(
        self,
        space: Space,
        term: TermData,
        nodes: Callable[[np.ndarray, Rows], Sequence[Node]],
        densities: Callable[[dict[str, np.ndarray]], BaseDensity],
    ) -> None:
        reads = np.ones((1, len(space.start)), dtype=bool)
        super().__init__(space, [term], [LinearSource(space, nodes, densities)], reads)
