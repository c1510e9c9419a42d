"""Give a user's graph the meaning that it has when PyTensor compiles it. Nothing here changes its input."""

import threading
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import pytensor.tensor as pt
from pytensor import scalar, sparse
from pytensor.compile import optdb
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_scorematch.symbolic.structure import is_ifelse, is_random, on_inputs, rebuild, substitute

# Rewrites change PyTensor's global settings while they run.
_LOCK = threading.RLock()
_ARITHMETIC = {"Add", "Sub", "Mul", "Neg", "Identity", "Second", "Sum", "Dot", "Cast", "LT", "LE", "GT", "GE"}
_PLUMBING = {"DimShuffle", "Reshape", "Shape", "SpecifyShape", "MakeVector", "Join", "Alloc", "ViewOp"}


@cache
def _rewriter(*steps: str) -> Any:
    return optdb.query(RewriteDatabaseQuery(include=steps, exclude=["local_zero_div"]))


@node_rewriter([pt.true_div])
def _zero_quotient(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Write 0 / x as 0. PyTensor 2's own rewrite reads the shape of the quotient, and can then repeat without end."""
    numerator, denominator = node.inputs
    if not isinstance(numerator, Constant) or numerator.data.any():
        return None
    zeros = pt.fill(denominator, pt.cast(numerator, node.outputs[0].dtype))
    return [zeros] if zeros.type == node.outputs[0].type else None


@node_rewriter([pt.log1p])
def _log_complement(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Stabilise log1p(-1 * sigmoid(x)), which PyTensor 2 leaves to a stage that comes after differentiation."""
    product = node.inputs[0].owner
    if product is None or product.op != pt.mul or len(product.inputs) != 2:
        return None
    factor, chance = product.inputs
    if isinstance(factor, Constant) and (factor.data == -1).all() and chance.owner and chance.owner.op == pt.sigmoid:
        stable = -pt.softplus(chance.owner.inputs[0])
        return [stable] if stable.type == node.outputs[0].type else None
    return None


@node_rewriter([pt.pow])
def _whole_power(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Write a small whole power as a product. The power rule would reach 0 * x^-1, which is NaN at x = 0."""
    base, exponent = node.inputs
    if not isinstance(exponent, Constant) or exponent.data.size != 1 or exponent.data.item() not in (2, 3, 4):
        return None
    base = pt.cast(base, node.outputs[0].dtype)
    square = pt.sqr(base)
    product = {2: square, 3: square * base, 4: pt.sqr(square)}[exponent.data.item()]
    return [product] if product.type == node.outputs[0].type else None


def _is_plain(node: Apply) -> bool:
    """Say whether a node is one that no stabilising rewrite starts from."""
    name = type(getattr(node.op, "core_op", None) or getattr(node.op, "scalar_op", node.op)).__name__
    return name in _ARITHMETIC or name in _PLUMBING or "Subtensor" in name


def stabilised(outputs: Sequence[Variable], keep: Sequence[Variable] = ()) -> list[Any]:
    """Return graphs after the rewrites that PyMC applies before it differentiates.

    They turn log(sigmoid(x)) into a softplus, and log(sum(exp(x))) into a form that cannot overflow.
    Random variables, data and the variables in `keep` stay the objects that they are.
    """
    fixed = {*keep, *(variable for variable in ancestors(outputs, blockers=keep) if is_random(variable))}
    if all(map(_is_plain, toposort(outputs, blockers=fixed))):
        return list(outputs)
    reached = ancestors(outputs, blockers=fixed)
    # A large constant would be hashed and folded, at a cost that grows with the rows.
    stand_ins = {v: v.type() for v in reached if v in fixed or (v.owner is None and not _is_small_constant(v))}
    with _LOCK:
        graph = FunctionGraph(outputs=substitute(outputs, stand_ins), clone=True, copy_inputs=False)
        # The gradient of an ifelse reads the shape of the branch that is not taken, which must be found without it.
        shapes = ["ShapeOpt"] * any(map(is_ifelse, graph.apply_nodes))
        _rewriter(*shapes, "lower_xtensor", "canonicalize", "stabilize").rewrite(graph)
        in2out(_log_complement, _whole_power, _zero_quotient).rewrite(graph)
    return substitute(graph.outputs, {stand_in: variable for variable, stand_in in stand_ins.items()})


def _is_small_constant(variable: Variable) -> bool:
    return isinstance(variable, Constant) and (not isinstance(variable, TensorVariable) or variable.data.size <= 64)


def without_sparse_vector_products(outputs: Sequence[Variable], keep: Sequence[Variable]) -> list[Any]:
    """Take each product of a sparse matrix and a vector with a column, since PyTensor 2 differentiates only that."""
    return rebuild(outputs, _with_column, {variable: variable for variable in keep})


def _with_column(node: Apply, inputs: list[Any]) -> list[Variable]:
    if not isinstance(node.op, sparse.Dot) or node.outputs[0].ndim != 1:
        return on_inputs(node, inputs)
    left, right = inputs
    product = sparse.dot(left, right[:, None]) if right.ndim == 1 else sparse.dot(left[None], right)
    return [product.ravel()]


def in_double_precision(outputs: Sequence[Variable], swaps: Mapping[Variable, Variable]) -> list[Any]:
    """Rebuild graphs on float64 variables in the place of narrower ones, and keep the digits that follow.

    Newton's last steps are far below what float32 resolves.
    """
    return rebuild(outputs, _widened, swaps)


def _widened(node: Apply, inputs: list[Any]) -> list[Variable]:
    if inputs == node.inputs:
        return node.outputs
    if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, scalar.Cast) and inputs[0].dtype == "float64":
        return inputs if node.outputs[0].dtype == "float32" else [node.op(*inputs)]
    if not isinstance(node.op, HasInnerGraph):
        try:
            return on_inputs(node, inputs)
        except (TypeError, NotImplementedError):
            pass
    # This operation insists on the types that it was made for.
    pairs = zip(inputs, node.inputs, strict=True)
    return node.clone_with_new_inputs([new if new is old else pt.cast(new, old.dtype) for new, old in pairs]).outputs
