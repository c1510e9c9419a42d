"""Cheaper graphs of the same log density, for a sampler, which evaluates it many thousand times.

They act only between a term's tensors and its loss, and never on the predictors that give those tensors. Each holds
for any values of the tensors, so a sampler may go anywhere, and PyMC may edit the predictors afterwards.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply, Constant, Variable, ancestors, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorConstant, TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_scorematch.compat import CheckParameterValue, is_ifelse
from pymc_scorematch.symbolic.batches import for_each
from pymc_scorematch.symbolic.jets import Jet
from pymc_scorematch.symbolic.program import Program, evaluate, with_lazy_branches
from pymc_scorematch.symbolic.structure import on_inputs, readers, rebuild, stabilised, substitute

# A mask of 0 and 1, and the argument of a softplus, which is 0 where the mask is.
Masked = tuple[TensorVariable, TensorVariable]

# The gradient of a product costs the square of its length.
_FACTORS = 4
# Beyond this, log(1 + e^r) is r to every digit.
_LINEAR = np.float64(40)


def _variable_inputs(graph: Variable) -> list[Variable]:
    return [variable for variable in graph_inputs([graph]) if not isinstance(variable, Constant)]


def _with_constants_folded(loss: TensorVariable) -> TensorVariable:
    """Work out what only constants enter, which is most of a loss's nodes, so that no rewrite has to visit them."""
    nodes, moving = list(toposort([loss])), readers([loss], _variable_inputs(loss))
    read = [v for node in nodes if node.outputs[0] in moving for v in node.inputs]
    fixed = [v for v in dict.fromkeys(read) if v.owner and v not in moving and isinstance(v, TensorVariable)]
    # A branch that is never taken may have no value.
    if any(map(is_ifelse, nodes)) or any(hasattr(variable.type, "dims") for variable in ancestors(fixed)):
        return loss
    # What overflows as it is written is left to PyTensor, which may know a stable form.
    pairs = [(v, np.array(value, v.dtype)) for v, value in zip(fixed, Program([[]], fixed)(), strict=True)]
    return substitute([loss], {v: TensorConstant(v.type, value) for v, value in pairs if np.isfinite(value).all()})[0]


def _is(variable: Variable, kind: type) -> bool:
    node = variable.owner
    return node is not None and isinstance(node.op, Elemwise) and type(node.op.scalar_op) is kind


def _addends(variable: TensorVariable) -> list[TensorVariable]:
    return (
        [part for each in variable.owner.inputs for part in _addends(each)] if _is(variable, scalar.Add) else [variable]
    )


def _as_softplus(term: TensorVariable) -> Masked | None:
    """Return the mask and the argument of a term that is a softplus, or a mask of 0 and 1 times one."""
    if _is(term, scalar.Softplus):
        return pt.constant(np.float64(1)), term.owner.inputs[0]
    if _is(term, scalar.Mul) and len(term.owner.inputs) == 2:
        mask, penalty = term.owner.inputs
        if _is(mask, scalar.Cast) and mask.owner.inputs[0].dtype == "bool" and _is(penalty, scalar.Softplus):
            return mask, pt.switch(mask, penalty.owner.inputs[0], 0)
    return None


def _merged(terms: list[Masked]) -> list[Masked]:
    """Join neighbours of which no row has both, such as the moves up and down of a binary item."""
    kept = terms[:1]
    for mask, ratio in terms[1:]:
        either = kept[-1][0] + mask
        if not _variable_inputs(either) and evaluate([either])[0].max() <= 1:
            mask, ratio = either, ratio + kept.pop()[1]
        kept.append((mask, ratio))
    return kept


def _with_fewer_logs(loss: TensorVariable) -> TensorVariable:
    """Write a loss that is a sum of log(1 + e^r) as the log of a product. The gradient then needs no exponential."""
    if loss.owner is not None and isinstance(loss.owner.op, Sum):
        return on_inputs(loss.owner, [_with_fewer_logs(loss.owner.inputs[0])])[0]
    found = [(term, _as_softplus(term)) for term in _addends(loss)]
    terms = [softplus for _, softplus in found if softplus is not None]
    if len(terms) < 2:
        return loss
    addends, halves = [term for term, softplus in found if softplus is None], []
    for mask, ratio in _merged(terms):
        # A neighbour without mass has r = -inf, which no difference of two such values may meet.
        is_linear = ratio > _LINEAR
        addends.append(pt.switch(is_linear, ratio - _LINEAR, 0))
        # PyTensor would turn a lone log(1 + x) back into log1p, which takes three times as long.
        halves.append(0.5 + 0.5 * mask * pt.exp(pt.switch(is_linear, _LINEAR, ratio)))
    logs = [pt.log(pt.mul(*halves[start : start + _FACTORS])) for start in range(0, len(halves), _FACTORS)]
    return pt.add(*addends, *logs, len(halves) * np.log(2)).astype(loss.dtype)


def _with_fewer_calls(loss: TensorVariable) -> TensorVariable:
    """Join the moves' calls of one NumPy function into a single call, since most of a call's time is overhead.

    The vectors are laid end to end. PyTensor rewrites a stack of equal ones into a graph with a false shape error.
    """
    jets = [node for node in toposort([loss]) if isinstance(node.op, Jet)]
    behind = readers([loss], [output for node in jets for output in node.outputs])
    alike = defaultdict(list)
    for node in jets:
        shapes = {variable.type.shape for variable in node.inputs}
        rows, *more = node.inputs[0].type.shape or (None,)
        if behind.isdisjoint(node.inputs) and len(shapes) == 1 and rows and not more:
            alike[node.op, rows].append(node)
    swaps = dict[Variable, Variable]()
    for (op, rows), nodes in alike.items():
        if len(nodes) > 1:
            joined = op(*(pt.concatenate(inputs) for inputs in zip(*(node.inputs for node in nodes), strict=True)))
            for place, node in enumerate(nodes):
                own = slice(place * rows, (place + 1) * rows)
                swaps |= {old: new[own] for old, new in zip(node.outputs, joined, strict=True)}
    return substitute([loss], swaps)[0]


def with_shortcuts(loss: TensorVariable, tensors: Sequence[TensorVariable]) -> TensorVariable:
    """Return a graph of the same loss per row, on the same `tensors`."""
    stand_ins = {tensor: tensor.type() for tensor in tensors if _variable_inputs(tensor)}
    back = {stand_in: tensor for tensor, stand_in in stand_ins.items()}
    (graph,) = substitute([loss], stand_ins)
    return substitute([_with_constants_folded(_with_fewer_calls(_with_fewer_logs(graph)))], back)[0]


def _without_check(node: Apply, inputs: list[Any]) -> list[Variable]:
    """Give NaN where a parameter is invalid, since an error would take the other points with it."""
    if not isinstance(node.op, CheckParameterValue):
        return on_inputs(node, inputs, strict=True)
    value, *conditions = inputs
    return [pt.switch(pt.all(conditions), value, np.nan).astype(value.dtype)]


def at_many_points(
    vector: TensorVariable, scalar: TensorVariable, trials: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from rows of values of `vector` to the values of `scalar`, which are NaN where it has none.

    PyTensor cannot give every operation a further axis, and some graphs fail only when they run. So the batched graph
    must first agree with the plain one at the points `trials`. If it does not, the points are taken one by one.
    """
    (scalar,) = with_lazy_branches(stabilised(rebuild([scalar], _without_check)), [vector])
    plain, rows = Program([[vector]], [scalar]), pt.matrix(dtype=vector.dtype, shape=(None, *vector.type.shape))

    def one_by_one(points: np.ndarray) -> np.ndarray:
        values = np.full(len(points), np.nan)
        for index, point in enumerate(points):
            with suppress(np.linalg.LinAlgError):
                (values[index],) = plain(point)
        return values

    def together(points: np.ndarray) -> np.ndarray:
        try:
            return batched(points)[0]
        except np.linalg.LinAlgError:
            return one_by_one(points)

    with suppress(NotImplementedError, TypeError, ValueError, AttributeError, IndexError):
        batched = Program([[rows]], [for_each(scalar, vector, rows)])
        if np.allclose(together(trials), one_by_one(trials), rtol=1e-11, atol=1e-6):
            return together
    return one_by_one
