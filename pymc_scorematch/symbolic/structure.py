"""Questions about what a graph reads, and the one way to put other variables in."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from pymc.logprob.abstract import MeasurableOp
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, Variable, graph_inputs
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Shape, Shape_i


def is_random(variable: Variable) -> bool:
    """Say whether a variable is a draw."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp | RNGConsumerOp)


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


def is_ifelse(node: Apply) -> bool:
    """Say whether a node is an `ifelse`, which is known by name because its module differs between PyTensor 2 and 3."""
    return type(node.op).__name__ == "IfElse"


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
