"""Questions about what a graph reads, and the ways to rebuild one. Nothing here changes its input."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import pytensor.tensor as pt
from pytensor import scalar, sparse
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, graph_inputs
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_scorematch.compat import is_ifelse, is_random, stabiliser

# Rewrites change PyTensor's global settings while they run.
_LOCK = threading.RLock()
_ARITHMETIC = {"Add", "Sub", "Mul", "Neg", "Identity", "Second", "Sum", "Dot", "Cast", "LT", "LE", "GT", "GE"}
_PLUMBING = {"DimShuffle", "Reshape", "Shape", "SpecifyShape", "MakeVector", "Join", "Alloc", "ViewOp"}


def unknowns(outputs: Sequence[Variable]) -> list[Variable]:
    """List the random variables and symbolic inputs that `outputs` read directly."""
    reached = walk(outputs, lambda v: None if is_random(v) or v.owner is None else v.owner.inputs)
    return [v for v in reached if is_random(v) or (v.owner is None and not isinstance(v, Constant | SharedVariable))]


def shared_inputs(graphs: Sequence[Variable], blockers: Sequence[Variable] = ()) -> list[SharedVariable]:
    """List the data that `pm.set_data` could change under some graphs, and not only under `blockers`."""
    return [v for v in graph_inputs(graphs, blockers) if isinstance(v, SharedVariable) and hasattr(v.type, "dtype")]


def present_values(shared: Sequence[SharedVariable]) -> list[Any]:
    """Return the data as they are now. `pm.set_data` swaps in new arrays, so these need no copy."""
    return [variable.get_value(borrow=True) for variable in shared]


def unlabelled(variable: Any) -> TensorVariable:
    """Return a variable of `pymc.dims` as a plain tensor, and any other as it is."""
    return variable.values if hasattr(variable.type, "dims") else variable


def labelled_like(model: Any, tensor: TensorVariable) -> Any:
    """Return a tensor with the dimensions' names that `model` has, if it is a variable of `pymc.dims`."""
    if not hasattr(model.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=model.type.dims)


def placeholder(variable: Variable) -> TensorVariable:
    """Return a symbolic input that can stand for a variable's values."""
    return unlabelled(variable).type()


def is_fill(node: Apply) -> bool:
    """Say whether a node only broadcasts its second input to the shape of its first."""
    return isinstance(getattr(node.op, "scalar_op", None), scalar.Second)


def dependents(outputs: Sequence[Variable], sources: Iterable[Variable]) -> list[Variable]:
    """List `sources` and what reads their values, not just their shapes, on the way to `outputs`."""
    found = dict.fromkeys(sources)
    for node in toposort(outputs, blockers=list(found)):
        read = [] if isinstance(node.op, Shape | Shape_i) else node.inputs[1:] if is_fill(node) else node.inputs
        if any(variable in found for variable in read):
            found.update(dict.fromkeys(node.outputs))
    return list(found)


def depends(output: TensorVariable, *sources: Variable) -> bool:
    """Say whether a graph reads the value of any of `sources`."""
    return output in dependents([output], sources)


def on_inputs(node: Apply, inputs: list[Variable], strict: bool = False) -> list[Variable]:
    """Return a node's outputs for some inputs. With `strict`, they are cast to the types of its own."""
    return node.outputs if inputs == node.inputs else node.clone_with_new_inputs(inputs, strict=strict).outputs


def rebuild(
    outputs: Sequence[Variable],
    rule: Callable[[Apply, list[Any]], Sequence[Variable]],
    swaps: Mapping[Variable, Variable] | None = None,
) -> list[Any]:
    """Rebuild graphs above the variables in `swaps`. `rule` gives each node's new outputs from its new inputs."""
    new = dict(swaps or {})
    for node in toposort(outputs, blockers=list(new)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        for old, other in zip(node.outputs, rule(node, inputs), strict=True):
            new.setdefault(old, other)
    return [new.get(output, output) for output in outputs]


def substitute(outputs: Sequence[Variable], swaps: Mapping[Variable, Variable]) -> list[Any]:
    """Rebuild what depends on some variables with others in their place.

    `graph_replace` of PyTensor 2 fails when one of the replaced variables is an ancestor of another.
    """
    typed = {old: old.type.filter_variable(other) for old, other in swaps.items()}
    return rebuild(outputs, partial(on_inputs, strict=True), typed)


def readers(outputs: Sequence[Variable], sources: Iterable[Variable]) -> set[Variable]:
    """Return `sources` and the variables under `outputs` that read them, if only their shapes."""
    found = set(sources)
    for node in toposort(outputs):
        found.update(node.outputs if found.intersection(node.inputs) else ())
    return found


@node_rewriter([pt.true_div])
def _zero_quotient(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Write 0 / x as 0, in the place of the rewrite that `stabiliser` leaves out."""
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
        stabiliser(with_shapes=any(map(is_ifelse, graph.apply_nodes))).rewrite(graph)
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
