"""Turn a user's function into a graph that can be reused, and try graphs at values near the priors' centre."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import simplex
from pytensor import scalar
from pytensor.graph import Constant, Variable, ancestors, graph_inputs
from pytensor.graph.traversal import walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pymc_scorematch.compat import CheckParameterValue, default_transform, initial_values, is_random
from pymc_scorematch.symbolic.batches import for_each
from pymc_scorematch.symbolic.forms import ByForm
from pymc_scorematch.symbolic.program import Program, evaluate, program_of
from pymc_scorematch.symbolic.structure import labelled_like, readers, stabilised, substitute, unknowns

# A trial value moves by up to this share of the centre, or of 1 if that is 0.
_FARTHEST = 0.2
_PROGRAMS = ByForm[Program](64)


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
    return for_each(graph, free, pt.specify_shape(copies, (None, *free.type.shape)))


@dataclass(frozen=True, eq=False)
class Template:
    """A graph of the response and of placeholders, to be called like the function it came from."""

    y: TensorVariable
    placeholders: tuple[TensorVariable, ...]
    output: TensorVariable

    def __call__(self, y: TensorVariable, *params: TensorVariable) -> TensorVariable:
        return substitute([self.output], dict(zip((self.y, *self.placeholders), (y, *params), strict=True)))[0]


def on_arrays(
    function: Callable[[TensorVariable], TensorVariable],
    tensors: Sequence[TensorVariable],
    dimension: int | None,
    *,
    of_copies: bool = False,
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function of the response, or of a stack of copies of it, as a function of arrays.

    The `tensors` that it reads are inputs of the program, so that one program serves all their values.
    """
    y = response_placeholder(dimension)
    given = pt.tensor(shape=(None, *y.type.shape), dtype="float64") if of_copies else y
    graph = function(y)
    read = set(ancestors([graph], tensors))
    others = [leaf for leaf in graph_inputs([graph], tensors) if leaf is not y and not isinstance(leaf, Constant)]
    inputs = [variable for variable in dict.fromkeys([*tensors, *others]) if variable in read]

    def make() -> Program:
        template, stand_ins = Template(y, tuple(inputs), graph), [variable.type() for variable in inputs]
        output = on_copies(lambda each: template(each, *stand_ins), y, given) if of_copies else template(y, *stand_ins)
        return Program([stand_ins, [given]], [output])

    values = evaluate(inputs)
    program = _PROGRAMS.get([given, y, *inputs], [graph], make)(*values)
    return lambda responses: program(responses)[0]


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

    def is_param(variable: Variable) -> bool:
        return variable not in inner and isinstance(variable, TensorVariable) and not isinstance(variable, Constant)

    reached = walk([output], lambda v: None if is_param(v) or v.owner is None else v.owner.inputs, bfs=False)
    params = {variable: variable.type() for variable in reached if is_param(variable)}
    return Template(y, tuple(params.values()), substitute([output], params)[0]), tuple(params)


def is_probeable(outputs: Sequence[Variable]) -> bool:
    """Say whether a `Probe` can find a shape for everything that `outputs` read."""
    return all(is_random(variable) or None not in variable.type.shape for variable in unknowns(outputs))


def _support_points(variables: Sequence[Variable]) -> list[Variable]:
    """Return graphs of a central value of each random variable, given central values of its named parents."""
    named = [variable for variable in ancestors(variables) if is_random(variable) and variable.name]
    everything = list(dict.fromkeys([*variables, *named]))
    return initial_values(everything, {}, {}, False)[: len(variables)] if variables else []


def _centres(variables: Sequence[Variable]) -> list[np.ndarray]:
    random = [variable for variable in variables if is_random(variable)]
    found = dict(zip(random, evaluate(_support_points(random)), strict=True))
    return [np.asarray(found[v] if v in found else np.ones(v.type.shape), dtype=v.dtype) for v in variables]


def _on_simplex(variable: Variable) -> bool:
    return is_random(variable) and variable.ndim > 0 and default_transform(variable) is simplex


def _near(centre: np.ndarray, on_simplex: bool, shares: np.ndarray) -> np.ndarray:
    if centre.dtype.kind != "f":
        return centre
    moved = centre + shares.reshape(centre.shape) * np.where(centre == 0, 1, centre)
    return moved / moved.sum(axis=-1, keepdims=True) if on_simplex else moved


class Probe:
    """Values of graphs near the centre of the priors.

    The centre itself would mislead: a coefficient of 0 hides its covariate, and a Gamma shape of 1
    hides the pole at the bound.
    """

    def __init__(self, outputs: Sequence[Variable]) -> None:
        self._inputs = inputs = unknowns(outputs)
        self._outputs = list(outputs)
        self._centres = list(zip(_centres(inputs), map(_on_simplex, inputs), strict=True))
        self._program = program_of(inputs, outputs)
        self.size = sum(centre.size for centre, _ in self._centres)

    def _moved(self, shares: np.ndarray) -> list[np.ndarray]:
        parts = np.split(shares, np.cumsum([centre.size for centre, _ in self._centres]))
        return [_near(*pair, part) for pair, part in zip(self._centres, parts, strict=False)]

    @cached_property
    def _reach(self) -> np.ndarray:
        """How far each coordinate may move. Behind an exponential, that of a covariate in thousands must move less."""
        reach, unit = np.ones(self.size), np.arange(self.size)
        with np.errstate(all="ignore"):
            central = self._program(*self._moved(0 * reach))

            def grows(shares: np.ndarray, factor: float) -> bool:
                pairs = zip(self._program(*self._moved(shares)), central, strict=True)
                ratios = (np.abs(np.divide(new, old))[np.isfinite(old) & (old != 0)] for new, old in pairs)
                return any(not ((each < factor) & (each > 1 / factor)).all() for each in ratios)

            for index in unit if grows(_FARTHEST * reach, 1e30) else ():
                # A jump at the centre, as of the flag shape == 1, is as large after any step, and keeps the whole one.
                tame = (each for each in 0.1 ** np.arange(13) if not grows(_FARTHEST * each * (unit == index), 1e3))
                reach[index] = next(tame, 1.0)
        return reach

    def _point(self, index: int) -> list[np.ndarray]:
        return self._moved(self._reach * np.random.default_rng(index).uniform(0.02, _FARTHEST, self.size))

    def __call__(self, index: int = 0) -> list[np.ndarray]:
        """Return the outputs at the point numbered `index`, which is the same in every run."""
        return [np.asarray(value) for value in self._program(*self._point(index))]

    def frozen(self, index: int) -> list[Variable]:
        """Return the outputs at that point as graphs, which still follow the data."""
        pairs = zip(self._inputs, self._point(index), strict=True)
        return substitute(self._outputs, {v: labelled_like(v, pt.constant(x, dtype=v.dtype)) for v, x in pairs})
