"""A term whose first predictor also holds a normal effect for each group of rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.linear import LinearProblem, LinearSource, Node
from pymc_scorematch.engine.source import Piece, TermData
from pymc_scorematch.engine.space import Space
from pymc_scorematch.labels import Layout
from pymc_scorematch.numerics.jacobians import Predictor, Rows, dense

# Each row is evaluated at ten nodes or more.
_BLOCK = 2048
# So many rows times nodes stay in the processor's cache.
_CELLS = 16_384
_Members = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class GroupSpace(Space):
    """Another space, and then the sd of the effects as the last coordinate."""

    def __init__(self, space: Space, name: str) -> None:
        self._space, self._name = space, name
        self.labels, self.free = [*space.labels, name], [*space.free, name]
        self.lower, self.upper = np.append(space.lower, 0), np.append(space.upper, np.inf)
        self.start = np.append(space.start, 1)
        self.layout = Layout(space.layout.dims | {name: ()}, space.layout.coords)

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return self._space.variables(theta[:-1]) | {self._name: np.array(theta[-1])}

    def started_at(self, initvals: Mapping[str, Any]) -> Self:
        if self._name in initvals:
            raise ValueError(f"The search finds its own start for {self._name}. Leave that out of initvals.")
        return type(self)(self._space.started_at(initvals), self._name)

    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        return self._space.push(theta[:-1], directions[:-1]) | {self._name: directions[-1:]}

    def reported(self, theta: np.ndarray) -> np.ndarray:
        return np.append(self._space.reported(theta[:-1]), abs(theta[-1]))

    def advice(self, indices: np.ndarray, on_edge: bool) -> str | None:
        others = indices[indices < len(self._space.labels)]
        return self._space.advice(others, on_edge) if len(others) else None


@dataclass(frozen=True)
class Block:
    """Some whole groups at one theta. `member` numbers each of the `rows` by its place in `groups`.

    `weights` are the rows' frequencies within a group, and `copies` says how often each group appears.
    """

    rows: np.ndarray
    groups: np.ndarray
    member: np.ndarray
    starts: np.ndarray
    weights: np.ndarray
    copies: np.ndarray
    piece: Piece

    @cached_property
    def _kernels(self) -> Callable[[int], Callable[[np.ndarray], list[np.ndarray]]]:
        return cache(partial(self.piece.kernel.shifted, self.piece.inputs))

    def evaluate(self, effects: np.ndarray, order: int = 2) -> list[np.ndarray]:
        """Return the kernel's outputs, times the weights, of shape (nodes, rows), at (nodes, groups) effects."""
        count = 1 + len(self.piece.predictors) + len(self.piece.kernel.pairs) if order else 1
        outputs = np.empty((count, len(effects), len(self.rows)))
        most = 1 + _CELLS // len(self.rows)
        for start in range(0, len(effects), most):
            nodes = slice(start, start + most)
            for output, values in zip(outputs, self._kernels(order)(effects[nodes, self.member]), strict=True):
                np.multiply(values, self.weights, out=output[nodes])
        return list(outputs)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis, which runs over the rows, within each group."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def pulled(self, slopes: np.ndarray, predictor: Predictor) -> np.ndarray:
        """Return the (nodes, groups, columns) sums of (nodes, rows) slopes times a predictor's design."""
        nodes, count = slopes.shape
        if len(predictor.design) == 1:
            return self.by_group(slopes)[..., None] * predictor.design[0]
        starts = np.append((count * np.arange(nodes)[:, None] + self.starts).ravel(), slopes.size)
        sums: Any = sparse.csr_array((slopes.ravel(), np.tile(np.arange(count), nodes), starts))
        return (sums @ predictor.design).reshape(nodes, len(self.groups), -1)


class GroupProblem(LinearProblem):
    """One term with a varying intercept. What it inherits describes the term with every effect at 0.

    `codes` numbers each row's group, `effects` labels the groups, and `densities(variables, shift, rows)` adds a
    shift to the first predictor of some rows.
    A resample multiplies the weights of whole groups, and that factor counts copies of a group, each with
    an effect of its own.
    """

    def __init__(
        self,
        space: Space,
        term: TermData,
        nodes: Callable[[np.ndarray, Rows], Sequence[Node]],
        densities: Callable[..., BaseDensity],
        name: str,
        codes: np.ndarray,
        effects: Layout,
    ) -> None:
        super().__init__(GroupSpace(space, f"sd_{name}"), term, nodes, densities)
        self.reads[:, -1] = False
        self.name, self.codes, self.effects = name, codes, effects
        self.count = int(codes.max()) + 1
        self.within = np.array(term.frequencies)
        self._nodes, self._densities = nodes, densities

    def _blocks(self, index: int) -> list[Rows]:
        if self._chosen:
            return super()._blocks(index)
        rows = np.flatnonzero(self.terms[index].frequencies)
        rows = rows[np.argsort(self.codes[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(self.codes[rows], prepend=-1))
        return list(np.split(rows, starts[1:][np.diff(starts // _BLOCK) > 0]))

    @cached_property
    def _members(self) -> list[_Members]:
        found = []
        for rows in self._bound[0][0]:
            groups, starts, member = np.unique(self.codes[rows], return_index=True, return_inverse=True)
            copies = (self.terms[0].frequencies[rows] / self.within[rows])[starts]
            found.append((np.asarray(rows), groups, member, starts, self.within[rows], copies))
        return found

    def blocks(self, theta: np.ndarray, surrogate: bool = False) -> Iterator[Block]:
        """Yield the groups that have a weight, a block at a time, under the loss or its surrogate."""

        def piece(rows: Rows, count: int, found: Sequence[Piece]) -> Piece:
            return found[0]._replace(predictors=[replace(p, design=dense(p.design)) for p in found[0].predictors])

        pieces = self._each_block(piece, 0, theta, surrogate, 1)
        return (Block(*members, each) for members, each in zip(self._members, pieces, strict=True))

    def piece_of(self, y: np.ndarray, rows: np.ndarray, theta: np.ndarray) -> Piece:
        """Return the kernel and its inputs for other responses y in some rows, with every effect at 0."""
        loss = self.terms[0].loss
        (node,) = self._nodes(y, rows)
        settings = [np.atleast_1d(each) for each in loss.take(rows).kernel_data(y)]
        return node.piece(self.basis.natural(theta), loss, settings)

    def given(self, effects: np.ndarray) -> Self:
        """Return the problem in which each group's effect is a known offset."""

        def nodes(y: np.ndarray, rows: Rows) -> list[Node]:
            (node,) = self._nodes(y, rows)
            first, *others = node.predictors
            first = replace(first, offset=first.offset + effects[self.codes[rows]])
            return [replace(node, predictors=[first, *others])]

        return self._with(sources=(LinearSource(self._natural[0], nodes, self._densities),))

    @property
    def sizes(self) -> np.ndarray:
        """Each group's number of rows, frequencies included."""
        return np.bincount(self.codes, self.within)

    def density_given(self, theta: np.ndarray, effects: np.ndarray, rows: Rows = slice(None)) -> BaseDensity:
        """Return the density of some rows, given the effect in each of them."""
        return self._densities(self.space.variables(theta), effects, rows)
