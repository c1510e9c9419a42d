"""The two sources of a term's predictors: design matrices, as a formula gives them, and the graphs of any model.

The loss's graph is split below its elementwise top, which becomes the kernel. For most densities the split
falls at their own parameters. For a user's density of several responses, and for moves of whole rows, it falls at the
neighbours' log ratios. A predictor that is linear in theta is differentiated once and for all.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Sum
from scipy import sparse

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.kernels import Recipe, Split, kernel, shared_kernel, split
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import Piece, Pieces, Slopes, Source, TermData, by_response
from pymc_scorematch.engine.space import Space
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.jacobians import Predictor, Rows, from_tangents, take
from pymc_scorematch.symbolic.derivatives import Function, Transient
from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.structure import dependents, depends, shared_inputs, substitute

_STEPS = (scalar.Floor, scalar.Ceil, scalar.Trunc, scalar.RoundHalfToEven, scalar.RoundHalfAwayFromZero, scalar.Sign)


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

    def linear_for(self, term: TermData, loss: Loss) -> bool:
        # The nodes of a network are made for the steps of its own loss.
        return term.responses == 1 or loss == term.loss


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


@dataclass(frozen=True, eq=False)
class _Leaf:
    """A predictor as a function of the data, the response and theta, with the coordinates that it may read."""

    function: Function
    reads: np.ndarray
    reads_response: bool
    is_parameter: bool


class _Form(Transient):
    """A kernel for each of some losses, and the graphs of its inputs: first the data, then the predictors.

    `axes` counts those of the kernel's output: 2 if it has an entry for each of several responses or moves.
    """

    def __init__(self, graphs: "TermGraphs", parts: Split, losses: Sequence[Loss], axes: int) -> None:
        self.axes = axes
        moving = [leaf for leaf in parts.inputs if leaf.dtype.startswith("float") and depends(leaf, *graphs.moving)]
        fixed = [leaf for leaf in parts.inputs if leaf not in moving]
        data, predictors = [parts.inputs[leaf] for leaf in fixed], [parts.inputs[leaf] for leaf in moving]
        self.kernels = {loss: shared_kernel(data, predictors, t) for loss, t in zip(losses, parts.tops, strict=True)}
        self.leaves = [graphs.leaf(leaf) for leaf in moving]
        self.splits = all(leaf.is_parameter or leaf.function.is_linear for leaf in self.leaves)
        self._stages = [graphs.inputs, [graphs.theta]]
        self._graphs = graphs.in_theta(fixed + moving)
        # Log ratios that are affine in theta cost far less as a product with their Jacobian than as a graph.
        is_linear = all(leaf.reads_response and leaf.function.is_linear for leaf in self.leaves)
        self.is_affine = axes == 2 and is_linear and not any(map(_is_step, dependents(self._graphs, [graphs.theta])))

    @cached_property
    def program(self) -> Program:
        return Program(self._stages, self._graphs)


class TermGraphs(Transient):
    """All that is symbolic about a term. `density` is in theta, and `reads` has a row for each of its tensors."""

    def __init__(
        self, density: BaseDensity, loss: Loss, dimension: int | None, theta: TensorVariable, reads: np.ndarray
    ) -> None:
        self.density, self.theta, self.reads = density, theta, reads.any(axis=0)
        self._y = pt.tensor("y", shape=(None,) if dimension is None else (None, dimension), dtype="float64")
        stand_ins = [tensor if isinstance(tensor, Constant) else tensor.type() for tensor in density.tensors]
        self._tensors = {new: old for new, old in zip(stand_ins, density.tensors, strict=True) if new is not old}
        self.moving = {new: read for new, read in zip(stand_ins, reads, strict=True) if read.any()}
        row_data = [pt.tensor(shape=(None,) * each.ndim, dtype="float64") for each in loss.row_data]
        loss = loss.with_row_data(row_data)
        self._rho = {each: each.pointwise(density.with_tensors(stand_ins), self._y) for each in (loss, loss.surrogate)}
        self.shared = shared_inputs([*self._rho.values(), *density.tensors])
        self.inputs = [*self.shared, self._y, *row_data]

    def in_theta(self, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return substitute(graphs, self._tensors)

    def leaf(self, graph: TensorVariable) -> _Leaf:
        reads = np.any([read for tensor, read in self.moving.items() if depends(graph, tensor)], axis=0)
        function = Function(self.inputs, self.theta, self.in_theta([graph])[0])
        return _Leaf(function, np.flatnonzero(reads), depends(graph, self._y), graph in self.moving)

    @cached_property
    def forms(self) -> dict[Loss, _Form]:
        losses = list(self._rho)
        shares = [rho.owner.inputs[0] if _sums_rows(rho) else rho for rho in self._rho.values()]
        form = _Form(self, split(shares), losses, shares[0].ndim)
        if form.splits:
            return dict.fromkeys(losses, form)
        # The kernel would grow with the square of many leaves, so the loss is its own single predictor.
        same = pt.dvector()
        return {loss: _Form(self, Split({rho: same}, [same]), [loss], 1) for loss, rho in self._rho.items()}

    @cached_property
    def parameters(self) -> list[Function]:
        """The density's parameters that depend on theta."""
        return [self.leaf(tensor).function for tensor in self.moving if tensor.dtype.startswith("float")]

    @cached_property
    def tensors(self) -> Program:
        return Program([self.shared, [self.theta]], self.density.tensors)


def _is_step(variable: TensorVariable) -> bool:
    """Say whether a variable may jump, while its derivative is 0."""
    operation = getattr(getattr(variable.owner, "op", None), "scalar_op", None)
    return not getattr(variable, "dtype", "").startswith("float") or isinstance(operation, _STEPS)


def _sums_rows(rho: TensorVariable) -> bool:
    return rho.owner is not None and isinstance(rho.owner.op, Sum) and rho.owner.op.axis == (1,)


@dataclass(frozen=True, eq=False)
class GraphSource(Source):
    """A term's graphs with the data that they had when the fit began."""

    graphs: TermGraphs
    data: Sequence[Any]
    _linearised_at: np.ndarray | None = None
    # The Jacobians that no theta and no response changes.
    _constant: dict[_Leaf, list[Predictor]] = field(default_factory=dict)
    # For each affine form: the latest responses, and what `_at_origin` found for them.
    _affine: dict[_Form, tuple[np.ndarray, list[np.ndarray], list[list[Predictor]]]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_constant": {}, "_affine": {}}

    def _jacobian(
        self, leaf: _Leaf, term: TermData, theta: np.ndarray, axes: int, value: Any = None
    ) -> list[Predictor]:
        directions = sparse.eye_array(len(theta), format="csc")[:, leaf.reads]
        batches = leaf.function.tangents([*self.data, *term.arrays], theta, directions, value)
        return from_tangents((by_response(batch, 1, axes) for batch in batches), leaf.reads)

    def _at_origin(self, form: _Form, term: TermData, size: int) -> tuple[list[np.ndarray], list[list[Predictor]]]:
        """Return the kernel's inputs at theta = 0 and the predictors' Jacobians, which determine an affine form."""
        known = self._affine.get(form)
        if known is None or known[0] is not term.y:
            origin = np.zeros(size)
            outputs = form.program(*self.data, term.y)(origin)
            leaves = zip(form.leaves, outputs[-len(form.leaves) :], strict=True)
            jacobians = [self._jacobian(leaf, term, origin, form.axes, value) for leaf, value in leaves]
            known = self._affine[form] = term.y, outputs, jacobians
        return known[1:]

    def bind(self, term: TermData, blocks: Sequence[Rows]) -> Pieces:
        own: dict[_Leaf, list[Predictor]] = {}
        values_in = cache(lambda form: form.program(*self.data, *term.arrays))

        def jacobian(leaf: _Leaf, theta: np.ndarray, axes: int) -> list[Predictor]:
            if not leaf.function.is_linear and self._linearised_at is None:
                return self._jacobian(leaf, term, theta, axes)
            kept = own if leaf.reads_response or not leaf.function.is_linear else self._constant
            if leaf not in kept:
                kept[leaf] = self._jacobian(
                    leaf, term, theta if self._linearised_at is None else self._linearised_at, axes
                )
            return kept[leaf]

        def at(theta: np.ndarray, loss: Loss, derivatives: bool) -> Callable[[int], list[Piece]]:
            form = self.graphs.forms[loss]
            is_affine = form.is_affine and form.leaves and not term.loss.row_data
            if is_affine:
                outputs, jacobians = self._at_origin(form, term, len(theta))
            else:
                outputs = values_in(form)(theta)
                jacobians = [jacobian(leaf, theta, form.axes) for leaf in form.leaves] if derivatives else []
            values = [by_response(np.asarray(output), 0, form.axes) for output in outputs]
            columns = _count_columns(values, term)

            def piece(rows: Rows, j: int) -> Piece:
                inputs = [take(value, rows)[:, j % value.shape[1]] for value in values]
                of_all_rows = [each[j % len(each)] for each in jacobians]
                predictors = [Predictor(take(each.design, rows), each.index) for each in of_all_rows]
                found = Piece(form.kernels[loss], inputs, predictors)
                return found.moved([each.value(theta) for each in predictors]) if is_affine else found

            return lambda block: [piece(blocks[block], j) for j in range(columns)]

        return at

    def density(self, theta: np.ndarray) -> BaseDensity:
        return self.graphs.density.with_tensors(self.graphs.tensors(*self.data)(theta))

    def with_responses(self, y: np.ndarray) -> Source:
        holders = shared_inputs(self.graphs.density.responses_read)
        pairs = zip(self.graphs.shared, self.data, strict=True)
        data = [y.astype(old.dtype).reshape(old.shape) if variable in holders else old for variable, old in pairs]
        return GraphSource(self.graphs, data) if holders else self

    @property
    def splits(self) -> bool:
        return all(form.splits for form in self.graphs.forms.values())

    @property
    def is_nonlinear(self) -> bool:
        leaves = (leaf for form in self.graphs.forms.values() for leaf in form.leaves)
        return self._linearised_at is None and not all(leaf.function.is_linear for leaf in leaves)

    def hessian_product(
        self, term: TermData, theta: np.ndarray, loss: Loss, slopes: Slopes, directions: Any
    ) -> np.ndarray:
        form, data, total = self.graphs.forms[loss], [*self.data, *term.arrays], np.zeros(directions.shape)
        for place, leaf in enumerate(form.leaves):
            if leaf.function.is_linear:
                continue
            weights, value = np.zeros((len(term.y), len(slopes[0][1]))), leaf.function.value(data, theta)
            for rows, pieces in slopes:
                weights[rows] = np.column_stack([piece[place] for piece in pieces])
            shape = by_response(value, 0, form.axes).shape
            summed = weights.sum(axis=tuple(axis for axis in (0, 1) if shape[axis] == 1)).reshape(value.shape)
            used = np.unique(directions.tocsr()[leaf.reads].indices)
            total[:, used] += leaf.function.hessian_product(data, theta, summed, directions[:, used])
        return total

    def linearised(self, theta: np.ndarray) -> "GraphSource":
        return replace(self, _linearised_at=theta) if self.splits else self


def _count_columns(values: Sequence[np.ndarray], term: TermData) -> int:
    """Return the number of responses or moves that a kernel's inputs broadcast to."""
    count = max(value.shape[1] for value in values)
    for rows, columns in (value.shape for value in values):
        if rows not in (1, len(term.y)) or columns not in (1, count):
            raise ValueError(f"a part of the density has {rows} rows")
    return count
