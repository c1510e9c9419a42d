"""Record a user's function of the response as a graph with explicit parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.graph import Constant, Variable, ancestors
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_scorematch.symbolic.rewriting import stabilised
from pymc_scorematch.symbolic.structure import readers, substitute


def response_placeholder(dimension: int | None) -> TensorVariable:
    """Return a symbolic response of shape (n,), or (n, dimension)."""
    return pt.tensor("y", shape=(None,) if dimension is None else (None, dimension), dtype="float64")


def on_copies(
    function: Callable[[TensorVariable], TensorVariable], y: TensorVariable, copies: TensorVariable
) -> TensorVariable:
    """Return `function` of each of a stack of responses like y, as one graph whose size does not grow with them."""
    free = response_placeholder(y.type.shape[1] if y.ndim == 2 else None)
    graph = function(free)
    # PyMC's checks of the parameters would become a loop over the copies.
    while True:
        checks = (v for v in readers([graph], [free]) if isinstance(getattr(v.owner, "op", None), CheckParameterValue))
        swaps = {check: check.owner.inputs[0] for check in checks}
        if not swaps:
            break
        (graph,) = substitute([graph], swaps)
    # What does not read y must stay the object that it is, since it may be a model's variable.
    inner = readers([graph], [free])
    outer = {v: v.type() for each in inner - {free} for v in each.owner.inputs if not (v in inner or _is_fixed(v))}
    batched = vectorize_graph(substitute([graph], outer)[0], {free: pt.specify_shape(copies, (None, *free.type.shape))})
    return substitute([batched], {stand_in: variable for variable, stand_in in outer.items()})[0]


def _is_fixed(variable: Variable) -> bool:
    return isinstance(variable, Constant) or not isinstance(variable, TensorVariable)


@dataclass(frozen=True, eq=False)
class Template:
    """A graph of the response and of placeholders, to be called like the function it came from."""

    y: TensorVariable
    placeholders: tuple[TensorVariable, ...]
    output: TensorVariable

    def __call__(self, y: TensorVariable, *params: TensorVariable) -> TensorVariable:
        return substitute([self.output], dict(zip((self.y, *self.placeholders), (y, *params), strict=True)))[0]


def _may_merge(variable: Variable) -> bool:
    """Say whether a part that does not read y may be rewritten with those that do, as in log(exp(a y) + exp(b)).

    Any other stays the user's own variable, which `pm.do` or a gradient may look for.
    """
    op = getattr(variable.owner, "op", None)
    is_exp = isinstance(getattr(op, "scalar_op", None), scalar.Exp)
    return not variable.name and (is_exp or isinstance(op, DimShuffle) or isinstance(variable, Constant))


def trace(
    function: Callable[[TensorVariable], TensorVariable], dimension: int | None
) -> tuple[Template, tuple[TensorVariable, ...]]:
    """Split `function(y)` into a template and the tensors that it reads besides y.

    Those tensors include whatever the function closes over, so the result can be evaluated at other
    parameter values, pickled, and moved to a copy of the model.
    """
    y = response_placeholder(dimension)
    output = pt.as_tensor_variable(function(y))
    inner = readers([output], [y])
    (output,) = stabilised([output], keep=[v for v in ancestors([output]) if v not in inner and not _may_merge(v)])
    inner = readers([output], [y])
    params: dict[TensorVariable, TensorVariable] = {}
    pending, seen = [output], {y}
    while pending:
        variable = pending.pop()
        if variable in seen or isinstance(variable, Constant):
            continue
        seen.add(variable)
        if variable not in inner and isinstance(variable, TensorVariable):
            params[variable] = variable.type()
        elif variable.owner is not None:
            pending.extend(variable.owner.inputs)
    return Template(y, tuple(params.values()), substitute([output], params)[0]), tuple(params)
