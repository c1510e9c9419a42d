"""Cheaper graphs of the same loss, for a sampler, which evaluates it many thousand times in one small region."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply, Constant, Variable, ancestors, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorConstant, TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_scorematch.symbolic.elementwise import split
from pymc_scorematch.symbolic.jets import Jet
from pymc_scorematch.symbolic.lookup import looked_up
from pymc_scorematch.symbolic.program import Program, evaluate, program_of
from pymc_scorematch.symbolic.rewriting import is_analytic
from pymc_scorematch.symbolic.structure import (
    labelled_like,
    on_inputs,
    placeholder,
    readers,
    rebuild,
    shared_inputs,
    substitute,
    unknowns,
    unlabelled,
)

# Gives the values of some graphs at a few points of the region, stacked on a first axis.
Sampler = Callable[[Sequence[TensorVariable]], list[np.ndarray]]
# A mask, and the argument of a softplus, which is 0 where the mask is.
Masked = tuple[TensorVariable, TensorVariable]

# Gathering rows costs about as much as a quarter of them.
_MOST_DISTINCT = 0.75
# The gradient of a product costs the square of its length.
_FACTORS = 4
# Beyond this, log(1 + e^r) is r to every digit.
_LINEAR = np.float64(40)


def _with_constants_folded(loss: TensorVariable) -> TensorVariable:
    """Work out what only constants enter, which is most of a loss's nodes, so that no rewrite has to visit them."""
    moving = readers([loss], [v for v in graph_inputs([loss]) if not isinstance(v, Constant)])
    read = [v for node in toposort([loss]) if node.outputs[0] in moving for v in node.inputs]
    fixed = [v for v in dict.fromkeys(read) if v.owner and v not in moving and isinstance(v, TensorVariable)]
    if any(hasattr(variable.type, "dims") for variable in ancestors(fixed)):
        return loss
    # What overflows as it is written is left to PyTensor, which may know a stable form.
    pairs = [(v, np.array(value, v.dtype)) for v, value in zip(fixed, Program([[]], fixed)(), strict=True)]
    return substitute([loss], {v: TensorConstant(v.type, value) for v, value in pairs if np.isfinite(value).all()})[0]


def _once_for_alike_rows(loss: TensorVariable, inputs: Sequence[Variable], sample: Sampler) -> TensorVariable:
    """Evaluate the elementwise top of a loss on its distinct rows alone.

    Analytic functions that agree at random points agree everywhere, so rows are alike if the values that feed them are.
    """
    parts = split([loss])
    moving = readers(parts.leaves, inputs)
    is_plain = all(is_analytic(node) for node in toposort(parts.leaves) if node.outputs[0] in moving)
    is_plain &= all(variable.dtype.startswith("float") for variable in inputs)
    if not is_plain or shared_inputs([loss]) or any(leaf.ndim > 1 for leaf in parts.leaves):
        return loss
    sampled = zip(parts.leaves, sample(parts.leaves), strict=True)
    values = [value.reshape(len(value), -1)[: None if leaf in moving else 1] for leaf, value in sampled]
    rows = max(value.shape[1] for value in values)
    keys = np.ascontiguousarray(np.vstack([value for value in values if value.shape[1] == rows]).T, dtype=float)
    _, first, copies = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    if len(first) > _MOST_DISTINCT * rows or len(first) == 1:
        return loss
    pairs = zip(parts.leaves, values, strict=True)
    leaves = [leaf[first] if value.shape[1] == rows else leaf.reshape((1,)) for leaf, value in pairs]
    return parts.on(leaves)[0][copies]


def _by_table(node: Apply, inputs: Sequence[TensorVariable], sample: Sampler) -> TensorVariable | None:
    if not (isinstance(node.op, Jet) and node.op.is_tabulable):
        return None
    try:
        values = sample(node.inputs)
    except ValueError:  # The model refuses one of the points.
        return None
    return looked_up(node.op, inputs, values)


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
            return mask, mask * penalty.owner.inputs[0]
    return None


def _merged(terms: list[Masked]) -> list[Masked]:
    """Join neighbours of which no row has both, such as the moves up and down of a binary item."""
    kept = terms[:1]
    for mask, ratio in terms[1:]:
        either = kept[-1][0] + mask
        if not unknowns([either]) and not shared_inputs([either]) and evaluate([either])[0].max() <= 1:
            mask, ratio = either, ratio + kept.pop()[1]
        kept.append((mask, ratio))
    return kept


def _with_fewer_logs(total: TensorVariable) -> TensorVariable | None:
    """Write a sum of log(1 + e^r) as the log of a product. The gradient then needs no exponential of its own."""
    found = [(term, _as_softplus(term)) for term in _addends(total)]
    terms = [softplus for _, softplus in found if softplus is not None]
    if len(terms) < 2:
        return None
    addends, halves = [term for term, softplus in found if softplus is None], []
    for mask, ratio in _merged(terms):
        capped = pt.minimum(ratio, _LINEAR)
        addends.append(ratio - capped)
        # PyTensor would turn a lone log(1 + x) back into log1p, which takes three times as long.
        halves.append(0.5 + 0.5 * mask * pt.exp(capped))
    logs = [pt.log(pt.mul(*halves[start : start + _FACTORS])) for start in range(0, len(halves), _FACTORS)]
    return pt.add(*addends, *logs, len(halves) * np.log(2)).astype(total.dtype)


def _rewritten(loss: TensorVariable, sample: Sampler) -> TensorVariable:
    others = [node for node in toposort([loss]) if not _is(node.outputs[0], scalar.Add)]
    whole_sums = {loss, *(variable for node in others for variable in node.inputs)}

    def cheapest(node: Apply, inputs: list[Any]) -> list[Variable]:
        plain = on_inputs(node, inputs)
        is_sum = node.outputs[0] in whole_sums and _is(node.outputs[0], scalar.Add)
        cheaper = _with_fewer_logs(plain[0]) if is_sum else _by_table(node, inputs, sample)
        return plain if cheaper is None else [cheaper, *plain[1:]]

    return rebuild([loss], cheapest)[0]


def _values(
    inputs: Sequence[Variable], points: Sequence[Sequence[np.ndarray]], graphs: Sequence[TensorVariable]
) -> list[np.ndarray]:
    program = program_of(inputs, graphs)
    return [np.array(values) for values in zip(*(program(*point) for point in points), strict=True)]


def with_shortcuts(
    loss: TensorVariable, inputs: Sequence[Variable], points: Sequence[Sequence[np.ndarray]]
) -> TensorVariable:
    """Return a graph of the same loss per row, which is quickest when `inputs` lie among some random `points`."""
    stand_ins = [placeholder(variable) for variable in inputs]
    (graph,) = substitute([loss], {v: labelled_like(v, new) for v, new in zip(inputs, stand_ins, strict=True)})
    if not set(unknowns([graph])) <= set(stand_ins):
        # A rewrite under a random variable would make it another one.
        return loss
    sample = partial(_values, stand_ins, points)
    graph = _with_constants_folded(_rewritten(_once_for_alike_rows(graph, stand_ins, sample), sample))
    return substitute([graph], {new: unlabelled(v) for v, new in zip(inputs, stand_ins, strict=True)})[0]
