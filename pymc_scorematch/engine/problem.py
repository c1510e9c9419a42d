"""The engine: a model's terms as functions of theta, whether they were written by hand or as a formula.

A kernel differentiates each row's loss twice in that row's few predictors, and the predictors' Jacobians
carry the result to theta. It goes a block of rows at a time, so the work stays in the processor's cache.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pymc_scorematch.compat import ParameterValueError
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.source import Piece, Pieces, Source, Sums, TermData, slopes_of
from pymc_scorematch.engine.space import Basis, Space, WorkingSpace, find_basis
from pymc_scorematch.errors import ConvergenceError, Finding
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.jacobians import (
    Patch,
    Predictor,
    Rows,
    add_patches,
    dense,
    half_products,
    outer_products,
    row_gradients,
)
from pymc_scorematch.numerics.threads import in_order
from pymc_scorematch.symbolic.derivatives import Function, Transient

# What an operation raises where its function is not defined.
UNDEFINED = (ParameterValueError, np.linalg.LinAlgError)

Result = TypeVar("Result")
# Long blocks let threads work side by side, and short ones keep the products of a wide design small.
_LONG_BLOCK, _SHORT_BLOCK, _NARROW = 50_000, 16_000, 20
# Too few rows for threads go quickest in blocks that stay in the processor's cache.
_CACHED_BLOCK = 8_000
_SUBSAMPLE = 30_000
# With more steps than this, a pass is so costly that a smaller subsample pays.
_MANY_STEPS = 10


class Expansion(NamedTuple):
    """A function's value, gradient and Hessian at a point."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def constant(cls, value: float, size: int) -> "Expansion":
        return cls(value, np.zeros(size), np.zeros((size, size)))

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all() and np.isfinite(self.hessian).all())

    def times(self, factor: float) -> "Expansion":
        return self if factor == 1 else Expansion(factor * self.value, factor * self.gradient, factor * self.hessian)

    def plus(self, other: "Expansion") -> "Expansion":
        return Expansion(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)


class Objective(Protocol):
    """A function to minimise. Its value is infinite or NaN where it is not defined."""

    def value(self, theta: np.ndarray) -> float: ...

    def expand(self, theta: np.ndarray) -> Expansion: ...


@dataclass(frozen=True)
class Penalised:
    """A loss plus a penalty."""

    loss: Objective
    penalty: Objective

    def value(self, theta: np.ndarray) -> float:
        return self.loss.value(theta) + self.penalty.value(theta)

    def expand(self, theta: np.ndarray) -> Expansion:
        return self.loss.expand(theta).plus(self.penalty.expand(theta))


@dataclass(frozen=True)
class Ridge:
    """A quadratic penalty on the distance from a centre, which keeps an estimate finite or a step short."""

    centre: np.ndarray
    curvature: np.ndarray

    def value(self, theta: np.ndarray) -> float:
        return self.expand(theta).value

    def expand(self, theta: np.ndarray) -> Expansion:
        gradient = self.curvature @ (theta - self.centre)
        return Expansion(float(gradient @ (theta - self.centre)) / 2, gradient, self.curvature)


@dataclass(frozen=True)
class Penalty:
    """Minus the log density of priors or of ordinary observed variables."""

    function: Function
    data: Sequence[Any]
    basis: Basis

    def value(self, theta: np.ndarray) -> float:
        try:
            return float(self.function.value(self.data, self.basis.natural(theta)))
        except UNDEFINED:
            return np.inf

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        return self.basis.pulled(np.array(self.function.pull(self.data, self.basis.natural(theta), np.array(1.0))))

    def expand(self, theta: np.ndarray) -> Expansion:
        value = self.value(theta)
        if not np.isfinite(value):
            return Expansion.constant(np.inf, len(theta))
        at = self.data, self.basis.natural(theta), np.array(1.0)
        hessian = self.basis.pulled(self.function.hessian_product(*at, self.basis.directions(len(theta))))
        return Expansion(value, self.gradient(theta), (hessian + hessian.T) / 2)


class Problem(Transient):
    """The terms' losses as functions of theta. `reads` marks, for each term, the coordinates in it.

    After `conditioned`, theta and `space` are in the working coordinates of `basis`.
    Rows of weight 0 are never evaluated.
    """

    # Whether all densities declare that they need no checks of their assumptions.
    is_regular = True
    basis = Basis()
    _chosen: Mapping[int, np.ndarray] = {}

    def __init__(
        self,
        space: Space,
        terms: Sequence[TermData],
        sources: Sequence[Source],
        reads: np.ndarray,
        penalties: Mapping[str, tuple[Function, Sequence[Any]]] | None = None,
    ) -> None:
        self.space, self.terms, self.sources, self.reads = space, tuple(terms), tuple(sources), reads
        self._natural, self._penalties = (space, reads), dict(penalties or {})

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(changes)
        return other

    def with_terms(self, terms: Sequence[TermData]) -> Self:
        """Return the problem for other losses or weights in the same rows."""
        return self._with(terms=tuple(terms))

    def with_responses(self, responses: Sequence[np.ndarray]) -> Self:
        """Return the problem for other responses, one array for each term."""
        terms = tuple(replace(term, y=y) for term, y in zip(self.terms, responses, strict=True))
        return self._with(
            terms=terms, sources=tuple(s.with_responses(t.y) for s, t in zip(self.sources, terms, strict=True))
        )

    def with_frequencies(self, frequencies: Sequence[np.ndarray]) -> Self:
        """Return the problem with other weights, one array for each term."""
        return self.with_terms([replace(t, weights=w) for t, w in zip(self.terms, frequencies, strict=True)])

    def started_at(self, initvals: Mapping[str, Any]) -> Self:
        """Return the problem, which is not yet `conditioned`, with another start for some of its variables."""
        space = self.space.started_at(initvals)
        return self._with(space=space, _natural=(space, self.reads))

    def in_basis(self, basis: Basis) -> Self:
        """Return the problem in other working coordinates."""
        space, reads = self._natural
        if basis.matrix is None:
            return self if self.basis.matrix is None else self._with(basis=basis, space=space, reads=reads)
        return self._with(basis=basis, space=WorkingSpace(space, basis), reads=reads @ abs(basis.matrix) > 0)

    def conditioned(self, among: np.ndarray | None = None) -> Self:
        """Return the problem in coordinates that keep the design's digits, changing only those `among`."""
        space, smaller = self._natural[0], self.subsample() or self
        among = self.in_loss if among is None else among
        among = among[np.isinf(space.lower[among]) & np.isinf(space.upper[among])]
        return self.in_basis(find_basis(lambda basis: smaller.in_basis(basis).gram(basis.working(space.start)), among))

    def linearised(self, theta: np.ndarray) -> Self:
        """Return a problem with the same values, whose predictors keep the Jacobians that they have at theta."""
        return self._with(sources=tuple(source.linearised(self.basis.natural(theta)) for source in self.sources))

    def subsample(self) -> Self | None:
        """Return a much smaller problem with nearly the same minimum, if that would save time."""
        rows = [len(self._chosen.get(index, term.y)) for index, term in enumerate(self.terms)]
        # A fixed share of the rows starts a fixed number of standard errors away, so the steps do not grow with n.
        least = _SUBSAMPLE // 3 if any(len(term.loss.steps) > _MANY_STEPS for term in self.terms) else _SUBSAMPLE
        share = max(least, 100 * len(self.space.start), max(rows) // 32) / max(rows)
        if share > 1 / 4 or min(rows) * share < _SUBSAMPLE / 10:
            return None
        drawn = [_some_of(count, share) for count in rows]
        return self._with(_chosen={i: self._chosen[i][some] if self._chosen else some for i, some in enumerate(drawn)})

    def on_rows(self, term: int, rows: np.ndarray) -> Self:
        """Return the problem with only some rows of one term, in a given order, and none of the others."""
        return self._with(_chosen={index: rows if index == term else rows[:0] for index in range(len(self.terms))})

    def _is_threaded(self, index: int) -> bool:
        return not self.is_narrow or len(self._chosen.get(index, self.terms[index].y)) > 2 * _LONG_BLOCK

    def _blocks(self, index: int) -> list[Rows]:
        term, rows = self.terms[index], self._chosen.get(index)
        if term.weights is not None and not term.weights.all():
            rows = np.flatnonzero(term.weights) if rows is None else rows[term.weights[rows] > 0]
        narrow = _LONG_BLOCK if self._is_threaded(index) else _CACHED_BLOCK
        size = narrow if self.is_narrow else _SHORT_BLOCK
        if rows is None:
            return [slice(start, start + size) for start in range(0, len(term.y), size)]
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    @cached_property
    def _bound(self) -> list[tuple[list[Rows], Pieces]]:
        blocks = [self._blocks(index) for index in range(len(self.terms))]
        return [(b, source.bind(term, b)) for b, source, term in zip(blocks, self.sources, self.terms, strict=True)]

    def _loss(self, term: int, surrogate: bool) -> Loss:
        return self.terms[term].loss.surrogate if surrogate else self.terms[term].loss

    def _each_block(
        self,
        work: Callable[[Rows, int, Sequence[Piece]], Result],
        term: int,
        theta: np.ndarray,
        surrogate: bool = False,
        jacobians: bool = True,
    ) -> Iterator[Result]:
        """Yield `work(rows, their number, their pieces)` for each block in turn."""
        blocks, bound = self._bound[term]
        pieces = bound(self.basis.natural(theta), self._loss(term, surrogate), jacobians)
        numbers = range(len(self.terms[term].y))

        def run(block: int) -> Result:
            rows, found = blocks[block], pieces(block)
            if jacobians and self.basis.matrix is not None:
                found = [piece._replace(predictors=[*map(self.basis.rebased, piece.predictors)]) for piece in found]
            return work(rows, len(numbers[rows] if isinstance(rows, slice) else rows), found)

        return in_order(run, len(blocks)) if self._is_threaded(term) else map(run, range(len(blocks)))

    def pieces(
        self, term: int, theta: np.ndarray, surrogate: bool = False
    ) -> Iterator[tuple[Rows, int, Sequence[Piece]]]:
        """Yield each block's rows, their number, and its pieces with their predictors."""
        return self._each_block(lambda *block: block, term, theta, surrogate)

    def designs(self, term: int, theta: np.ndarray) -> Iterator[tuple[Rows, int, list[Predictor]]]:
        """Yield each block's rows, their number, and all its predictors."""
        try:
            for rows, count, pieces in self.pieces(term, theta):
                yield rows, count, [predictor for piece in pieces for predictor in piece.predictors]
        except ParameterValueError as error:
            # A search moves only to where the loss is finite, so theta is the start or lies beside it.
            raise ConvergenceError(
                f"The distribution of {self.terms[term].name!r} needs {error}, which the starting point breaks. Keep "
                "its parameters in range by a prior's support or by a link such as exp, or pass initvals."
            ) from None

    @np.errstate(all="ignore")
    def gram(self, theta: np.ndarray) -> np.ndarray:
        """Return the sum of J'J over all predictors."""
        total = np.zeros((len(theta), len(theta)))
        for term in range(len(self.terms)):
            for _, count, predictors in self.designs(term, theta):
                for predictor in predictors:
                    add_patches(total, half_products([predictor], [np.ones(count)]))
        return total + total.T

    def _losses(self, term: int, theta: np.ndarray, surrogate: bool) -> Iterator[tuple[Rows, Any]]:
        def work(rows: Rows, count: int, pieces: Sequence[Piece]) -> tuple[Rows, Any]:
            return rows, sum(piece.kernel(piece.inputs, 0, count)[0] for piece in pieces)

        try:
            yield from self._each_block(work, term, theta, surrogate, jacobians=False)
        except UNDEFINED:
            yield slice(None), np.inf

    def pointwise(self, term: int, theta: np.ndarray, surrogate: bool = False) -> np.ndarray:
        """Return a term's loss per row, or that of its `Loss.surrogate`."""
        rho = np.zeros(len(self.terms[term].y))
        for rows, values in self._losses(term, theta, surrogate):
            rho[rows] = values
        return rho

    def pointwise_after(self, term: int, theta: np.ndarray, moves: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Return each row's loss at theta plus the move that its code picks. Its source must be `linear_for` it."""
        rho = np.zeros(len(codes))
        for rows, count, pieces in self.pieces(term, theta):
            steps = moves[codes[rows]]
            for piece in pieces:
                shifts = [(dense(each.design) * steps[:, each.index]).sum(axis=1) for each in piece.predictors]
                rho[rows] += piece.shifted(shifts, 0, count)[0]
        return rho

    def value(self, term: int, theta: np.ndarray, surrogate: bool = False) -> float:
        """Return the weighted sum of a term's rows."""
        weights, blocks = self.terms[term].weights, self._losses(term, theta, surrogate)
        return float(sum(np.sum(rho if weights is None else weights[rows] * rho) for rows, rho in blocks))

    def expand(
        self, term: int, theta: np.ndarray, surrogate: bool = False, half: np.ndarray | None = None
    ) -> Expansion:
        """Return the weighted sum of a term's rows, with its derivatives. Given `half`, also `add_outer_products`."""
        data, source = self.terms[term], self.sources[term]

        def work(rows: Rows, count: int, pieces: Sequence[Piece]) -> tuple[Rows, list[Sums], list[Patch]]:
            outputs = [piece.kernel(piece.inputs, 2, count) for piece in pieces]
            weights = None if data.weights is None else data.weights[rows]
            found = [Sums.of(piece, each, weights) for piece, each in zip(pieces, outputs, strict=True)]
            if half is None:
                return rows, found, []
            return rows, found, outer_products(slopes_of(pieces, outputs), data.meat_weights(rows), len(theta))

        (value, gradient, hessian), slopes = Expansion.constant(0.0, len(theta)), []
        try:
            for rows, found, patches in self._each_block(work, term, theta, surrogate):
                for sums in found:
                    value += sums.add_to(gradient, hessian)
                if half is not None:
                    add_patches(half, patches)
                slopes += [(rows, [sums.slopes for sums in found])] if source.is_nonlinear else []
            if source.is_nonlinear:
                at = data, self.basis.natural(theta), self._loss(term, surrogate)
                hessian += self.basis.pulled(source.hessian_product(*at, slopes, self.basis.directions(len(theta)))) / 2
        except UNDEFINED:
            return Expansion.constant(np.inf, len(theta))
        return Expansion(value, gradient, hessian + hessian.T)

    def row_gradients(self, term: int, theta: np.ndarray, surrogate: bool = False) -> Iterator[tuple[Rows, Any]]:
        """Yield the gradients of a term's rows, dense or sparse, a block at a time and without their weights."""

        def work(rows: Rows, count: int, pieces: Sequence[Piece]) -> tuple[Rows, Any]:
            parts = _slopes(pieces, count)
            return rows, row_gradients(parts, len(theta)) if parts else np.zeros((count, len(theta)))

        return self._each_block(work, term, theta, surrogate)

    def add_outer_products(self, half: np.ndarray, term: int, theta: np.ndarray, surrogate: bool) -> None:
        """Add to `half` such that half + half' gains the meat of a term's rows."""

        def work(rows: Rows, count: int, pieces: Sequence[Piece]) -> list[Patch]:
            return outer_products(_slopes(pieces, count), self.terms[term].meat_weights(rows), len(theta))

        for patches in self._each_block(work, term, theta, surrogate):
            add_patches(half, patches)

    def row_expansions(self, term: int, theta: np.ndarray) -> Iterator[tuple[Any, list[tuple[Any, ...]]]]:
        """Yield each block's rows and, for each piece, its m predictors with the loss's derivatives in them.

        Those have the shapes (rows, m) and (rows, m, m), and no weights.
        """

        def expansion(piece: Piece, count: int) -> tuple[Any, ...]:
            outputs = piece.kernel(piece.inputs, 2, count)
            return piece.predictors, np.column_stack(outputs[1 : 1 + len(piece.predictors)]), piece.curvatures(outputs)

        return self._each_block(lambda r, n, pieces: (r, [expansion(p, n) for p in pieces]), term, theta)

    def density(self, term: int, theta: np.ndarray) -> BaseDensity:
        """Return a term's density with numeric parameters."""
        return self.sources[term].density(self.basis.natural(theta))

    def penalty(self, use_prior: bool) -> Penalty | None:
        """Return what is minimised beside the terms: priors and ordinary likelihoods."""
        found = self._penalties.get("posterior" if use_prior else "likelihood")
        return None if found is None else Penalty(*found, self.basis)

    @property
    def findings(self) -> list[Finding]:
        """What the checks found when the terms were built."""
        return [finding for term in self.terms for finding in term.findings]

    @property
    def is_narrow(self) -> bool:
        """Whether the products of the designs cost little beside the kernels."""
        return len(self.space.start) <= _NARROW and all(term.y.ndim == 1 for term in self.terms)

    @property
    def has_likelihood(self) -> bool:
        return "likelihood" in self._penalties

    @property
    def learning_rates(self) -> np.ndarray:
        return np.array([term.learning_rate for term in self.terms])

    @property
    def in_loss(self) -> np.ndarray:
        """The coordinates that some term reads."""
        return np.flatnonzero(self.reads.any(axis=0))

    @property
    def is_nonlinear(self) -> bool:
        """Whether some term's predictors bend with theta."""
        return any(source.is_nonlinear for source in self.sources)

    @property
    def has_plateau(self) -> bool:
        """Whether some term's loss is bounded, and so flat far from its minimum."""
        return any(term.loss.bounded for term in self.terms)

    @property
    def has_kinks(self) -> bool:
        """Whether some term's gradient may jump."""
        return any(term.loss.kinked for term in self.terms)

    def row_sets(self) -> list[list[int]]:
        """Group the terms that describe the same units."""
        groups: dict[Any, list[int]] = {}
        for index, term in enumerate(self.terms):
            groups.setdefault(index if term.row_dim is None else term.row_dim, []).append(index)
        return list(groups.values())

    def count_rows(self) -> float:
        """Count the independent rows, frequencies included."""
        return float(sum(self.terms[first].copies.sum() for first, *_ in self.row_sets()))

    @property
    def is_crowded(self) -> bool:
        """Whether the rows are too few for a meat of full rank."""
        return self.count_rows() <= len(self.in_loss)

    @property
    def spent_rows(self) -> int:
        """How many rows the estimate uses up: one for each parameter, unless the space can do with fewer."""
        least = self._natural[0].least_rows
        return least if least is not None and self.is_crowded else len(self.in_loss)

    def components(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Split the terms into sets that share no parameter: a mask of terms and their coordinates."""
        linked = self.reads @ self.reads.T
        for _ in range(len(linked).bit_length()):
            linked = linked @ linked
        firsts = np.unique(linked.argmax(axis=1)[linked.any(axis=1)])
        return [(linked[first], np.flatnonzero(self.reads[linked[first]].any(axis=0))) for first in firsts]


def _some_of(count: int, share: float) -> np.ndarray:
    """Return about a share of so many rows, in order."""
    drawn = np.zeros(count, dtype=bool)
    drawn[np.random.default_rng(0).integers(count, size=int(count * share))] = True
    return np.flatnonzero(drawn)


def _slopes(pieces: Sequence[Piece], count: int) -> list[tuple[Predictor, np.ndarray]]:
    return slopes_of(pieces, [piece.kernel(piece.inputs, 1, count) for piece in pieces])


@dataclass(frozen=True)
class TotalLoss:
    """The sum of a problem's terms, each at its own rate."""

    problem: Problem
    rates: np.ndarray
    surrogate: bool = False

    def value(self, theta: np.ndarray) -> float:
        terms = np.flatnonzero(self.rates)
        return float(sum(self.rates[t] * self.problem.value(int(t), theta, self.surrogate) for t in terms))

    def expand(self, theta: np.ndarray) -> Expansion:
        terms = np.flatnonzero(self.rates)
        return reduce(
            Expansion.plus, (self.problem.expand(int(t), theta, self.surrogate).times(self.rates[t]) for t in terms)
        )
