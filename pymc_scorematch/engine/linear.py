"""Terms whose predictors are given as design matrices, as those of a formula are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.kernels import Recipe, kernel
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import Piece, Pieces, Source, TermData, by_response
from pymc_scorematch.engine.space import Space
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.jacobians import Predictor, Rows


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
        inputs = [self.y, self.lower, self.upper, *settings, *values]
        return Piece(kernel(self.recipe, loss.kernel_key, len(settings)), inputs, self.predictors)


@dataclass(frozen=True)
class LinearSource(Source):
    """`nodes(y, rows)` describes a block of rows, and `densities(variables)` all of them."""

    space: Space
    nodes: Callable[[np.ndarray, Rows], Sequence[Node]]
    densities: Callable[[dict[str, np.ndarray]], BaseDensity]

    def bind(self, term: TermData, blocks: Sequence[Rows]) -> Pieces:
        # A small problem keeps its nodes. A large one makes them anew, so that its memory does not grow with the rows.
        kept = lru_cache(maxsize=None if len(blocks) <= (16 if term.y.ndim == 1 else 8) else 0)

        @kept
        def nodes(block: int) -> Sequence[Node]:
            return self.nodes(term.y[blocks[block]], blocks[block])

        @kept
        def settings(block: int, loss: Loss) -> list[list[np.ndarray]]:
            rows = blocks[block]
            data = [by_response(np.asarray(each), 0, term.y.ndim) for each in loss.take(rows).kernel_data(term.y[rows])]
            return [[each[:, j % each.shape[1]] for each in data] for j in range(term.y[0].size)]

        def pieces(theta: np.ndarray, loss: Loss, block: int) -> list[Piece]:
            pairs = zip(nodes(block), settings(block, loss), strict=True)
            return [node.piece(theta, loss, given) for node, given in pairs]

        return lambda theta, loss, _: partial(pieces, theta, loss)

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
