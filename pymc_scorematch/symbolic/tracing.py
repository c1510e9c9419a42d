"""Record a user's function of the response as a graph with explicit parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Constant, Variable, ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_scorematch.symbolic.rewriting import stabilised
from pymc_scorematch.symbolic.structure import readers, substitute


def response_placeholder(dimension: int | None) -> TensorVariable:
    """Return a symbolic response of shape (n,), or (n, dimension)."""
    return pt.tensor("y", shape=(None,) if dimension is None else (None, dimension), dtype="float64")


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
