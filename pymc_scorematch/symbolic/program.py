"""Run PyTensor graphs with NumPy, in stages and without compiling.

Compiling a loss and its derivatives takes seconds, and a whole fit takes milliseconds. A fit also
changes its inputs at different rates (the data once, the parameters each step, the directions of
a Jacobian in batches), and `pytensor.function` would redo all of the work every time.

A program runs a graph as it stands. Pass a user's graph through `structure.stabilised` first.

The graph is written to a tape of NumPy calls, which arithmetic then shortens. A second derivative repeats the same few
products, in other orders and with other signs. So each result is known as a signed power of 2 times some factors.
Those are multiplied in one order, and a sum sets aside what its terms share.

Another order could overflow where one factor is vast and another tiny. So a product is only taken apart again if all
its factors but one are tame: masks, sigmoids, logs, and sums of those.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from itertools import chain, groupby
from operator import itemgetter, or_
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, Op, Variable, ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_scorematch.compat import is_ifelse, is_scan
from pymc_scorematch.symbolic.operations import (
    batched,
    implementation,
    scanned,
    sigmoid_from_exp,
    softplus_from_exp,
    sum_of_products,
)
from pymc_scorematch.symbolic.structure import (
    is_fill,
    labelled_like,
    on_inputs,
    placeholder,
    rebuild,
    stabilised,
    substitute,
    unlabelled,
)

_CONSTANT = -1
_MOST_FACTORS = 8
_KNOWN = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Mul, scalar.Sqr, scalar.Sigmoid, scalar.Softplus, scalar.Log)


class Tape:
    """Values live in numbered slots. Calls on constants run at once, and equal calls run once."""

    def __init__(self, inputs: Sequence[int]) -> None:
        """Make slots for so many inputs in each stage."""
        self._values: list[Any] = []
        self._stages: list[int] = []
        # For each slot, a bit for each input that it reads.
        self._reads: list[int] = []
        self._known: dict[Any, int] = {}
        self._calls: list[list[tuple[Callable[..., Any], Sequence[int], int]]] = [[] for _ in inputs]
        self.inputs = [
            [self._add(stage, 1 << len(self._values)) for _ in range(count)] for stage, count in enumerate(inputs)
        ]

    def _add(self, stage: int, reads: int, value: Any = None) -> int:
        self._reads.append(reads)
        self._values.append(value)
        self._stages.append(stage)
        return len(self._values) - 1

    def stage(self, slot: int) -> int:
        return self._stages[slot]

    def inputs_read(self, slot: int) -> int:
        return self._reads[slot].bit_count()

    def is_constant(self, slot: int) -> bool:
        return self._stages[slot] == _CONSTANT

    def value(self, slot: int) -> Any:
        """Return a constant's value."""
        return self._values[slot]

    def constant(self, value: Any) -> int:
        if not isinstance(value, np.ndarray | np.generic) or value.size > 1:
            return self._add(_CONSTANT, 0, value)
        key = (type(value), value.dtype, value.shape, value.tobytes())
        if key not in self._known:
            self._known[key] = self._add(_CONSTANT, 0, value)
        return self._known[key]

    def has(self, function: Callable[..., Any], *sources: int) -> bool:
        return (function, sources) in self._known

    def apply(self, function: Callable[..., Any], *sources: int) -> int:
        """Return the slot of a function's result."""
        if (key := (function, sources)) not in self._known:
            stage = max(map(self.stage, sources), default=_CONSTANT)
            if stage == _CONSTANT:
                self._known[key] = self.constant(function(*map(self.value, sources)))
            else:
                self._known[key] = self._add(stage, reduce(or_, (self._reads[slot] for slot in sources)))
                self._calls[stage].append((function, sources, self._known[key]))
        return self._known[key]

    def close(self, outputs: Sequence[int]) -> None:
        """Drop the calls that no output needs, and free each value after its last use."""
        self._outputs, self._steps, needed = outputs, list[list[Any]](), set(outputs)
        for calls in reversed(self._calls):
            kept = []
            for function, sources, target in reversed(calls):
                if target in needed:
                    read = itemgetter(*sources) if sources[1:] else itemgetter(slice(sources[0], sources[0] + 1))
                    kept.append((function, read, target, tuple(set(sources) - needed)))
                    needed.update(sources)
            self._steps.insert(0, kept[::-1])
        self._values = [value if slot in needed else None for slot, value in enumerate(self._values)]
        del self._known, self._calls, self._reads

    def __call__(self, *given: Any) -> Any:
        """Run the first stage. That returns the next one, and the last returns the outputs."""
        return self._run(0, self._values, given)

    def _run(self, stage: int, held: list[Any], given: Sequence[Any], sizes: list[int] | None = None) -> Any:
        """Run one stage, and add to any `sizes` that of each array that it makes."""
        values = held.copy()
        for slot, value in zip(self.inputs[stage], given, strict=True):
            values[slot] = np.asarray(value) if isinstance(value, float | int | list) else value
        with np.errstate(all="ignore"):
            for function, read, target, spent in self._steps[stage]:
                values[target] = function(*read(values))
                if sizes is not None and getattr(values[target], "base", ()) is None:
                    sizes.append(values[target].size)
                for slot in spent:
                    values[slot] = None
        if stage + 1 < len(self._steps):
            return lambda *later, sizes=None: self._run(stage + 1, values, later, sizes)
        return [values[slot] for slot in self._outputs]


class _Product(NamedTuple):
    """A signed power of 2, and the slots that it multiplies."""

    scale: float
    factors: tuple[int, ...]


def _as_float(value: np.ndarray) -> np.ndarray:
    return np.asarray(value, np.float64)


class Arithmetic:
    """Writes elementwise nodes to a tape. It writes each result in full, and the tape drops those that go unread."""

    def __init__(self, tape: Tape) -> None:
        self._tape, self._products = tape, dict[int, _Product]()
        self._tame: set[int] = set()
        # The two slots of which a slot is the product.
        self._halves: dict[int, list[int]] = {}

    def write(self, node: Apply, sources: Sequence[int]) -> int | None:
        """Return the slot of a node's result, or None if the node is not arithmetic in double precision."""
        if isinstance(node.op, Sum) and node.outputs[0].dtype == "float64" and sources[0] in self._halves:
            return self._tape.apply(sum_of_products(node.op.axis), *self._halves[sources[0]])
        tape, kind = self._tape, type(node.op.scalar_op) if isinstance(node.op, Elemwise) else None
        is_mask = kind is scalar.Cast and node.inputs[0].dtype == "bool"
        if not (kind in _KNOWN or is_mask) or node.outputs[0].dtype != "float64" or all(map(tape.is_constant, sources)):
            return None
        slots = [self._in_double(slot, variable.dtype) for variable, slot in zip(node.inputs, sources, strict=True)]
        if is_mask:
            return slots[0]
        if kind is scalar.Log:
            return self._tamed(tape.apply(np.log, *slots))
        if kind is scalar.Sigmoid:
            return self._tamed(tape.apply(sigmoid_from_exp, tape.apply(np.exp, *slots)))
        if kind is scalar.Softplus:
            return tape.apply(softplus_from_exp, tape.apply(np.exp, *slots), *slots)
        terms = list(map(self._product_in, slots))
        if kind in (scalar.Mul, scalar.Sqr):
            return self._slot(_times(terms * 2 if kind is scalar.Sqr else terms))
        if kind is not scalar.Add:
            terms[-1] = terms[-1]._replace(scale=-terms[-1].scale)
        return self._slot(self._sum(terms) if terms[1:] else terms[0])

    def _tamed(self, slot: int) -> int:
        self._tame.add(slot)
        return slot

    def _in_double(self, slot: int, dtype: str) -> int:
        return slot if dtype == "float64" else self._tamed(self._tape.apply(_as_float, slot))

    def _product_in(self, slot: int) -> _Product:
        if self._tape.is_constant(slot) and self._tape.value(slot).size == 1:
            mantissa, exponent = math.frexp(value := self._tape.value(slot).item())
            if abs(mantissa) == 0.5 and abs(exponent) < 12:
                return _Product(value, ())
        return self._products.get(slot) or _Product(1.0, (slot,))

    def _multiplied(self, slots: Sequence[int]) -> int:
        product = slots[0]
        for slot in slots[1:]:
            halves = sorted((product, slot))
            product = self._tape.apply(operator.mul, *halves)
            self._halves[product] = halves
        return product

    def _slot(self, product: _Product) -> int:
        """Multiply each stage's factors there. Those that read most inputs come first, being the most shared."""
        tape = self._tape
        factors = [*product.factors, *[tape.constant(np.float64(product.scale))] * (not product.factors)]
        factors.sort(key=lambda slot: (tape.stage(slot), -tape.inputs_read(slot), slot))
        slot = self._multiplied([self._multiplied(list(group)) for _, group in groupby(factors, tape.stage)])
        is_open = len(factors) <= _MOST_FACTORS and sum(each not in self._tame for each in factors) <= 1
        known = product if is_open else _Product(product.scale, (slot,))
        if product.factors and product.scale != 1:
            slot = self._multiplied([slot, tape.constant(np.float64(product.scale))])
        if not tape.is_constant(slot) and 1e-9 < abs(product.scale) < 1e9:
            self._products.setdefault(slot, known)
        return slot

    def _sum(self, terms: Sequence[_Product]) -> _Product:
        shared = reduce(operator.and_, (Counter(term.factors) for term in terms))
        rests = [tuple((Counter(term.factors) - shared).elements()) for term in terms]
        pairs = list(zip((term.scale for term in terms), rests, strict=True))
        sizes = [abs(scale) for scale, rest in pairs if not all(map(self._tape.is_constant, rest))] or [1.0]
        size = 1.0 if 1 in sizes else sizes[0]
        (is_negative, total), *others = ((s < 0, self._slot(_Product(abs(s) / size, rest))) for s, rest in pairs)
        for subtracts, slot in others:
            if subtracts == is_negative:
                total = self._tape.apply(operator.add, *sorted((total, slot)))
            else:
                order = (total, slot) if subtracts else (slot, total)
                # On its own, a difference keeps its order, and so the sign of its zero.
                is_negative = bool(shared) and self._tape.has(operator.sub, *order[::-1])
                total = self._tape.apply(operator.sub, *(order[::-1] if is_negative else order))
        if all(self._tame.issuperset(rest) for rest in rests):
            self._tame.add(total)
        return _times([_Product(-size if is_negative else size, tuple(shared.elements())), self._product_in(total)])


def _times(products: Sequence[_Product]) -> _Product:
    return _Product(math.prod(each.scale for each in products), sum((each.factors for each in products), ()))


class Program(Tape):
    """A graph as a curried function: ``program(*first)(*second)`` gives the list of outputs.

    Each call does the work that its inputs allow, and keeps only what later calls need. Equal nodes
    run once. Shared variables that are not listed as inputs are read when the program is built.

    Parameters
    ----------
    stages
        The inputs of each successive call.
    outputs
        What the last call returns.
    elementwise
        A promise that the graph is elementwise, so that broadcasts can be left to NumPy. Outputs may
        then be smaller than their types say.
    """

    def __init__(
        self, stages: Sequence[Sequence[Variable]], outputs: Sequence[Variable], *, elementwise: bool = False
    ) -> None:
        super().__init__([len(group) for group in stages])
        slots = dict(zip(chain(*stages), chain(*self.inputs), strict=True))
        outputs = with_lazy_branches(outputs, list(slots))
        arithmetic, written = Arithmetic(self), dict[Any, int]()

        def slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = self.constant(_value_of(variable))
            return slots[variable]

        with np.errstate(all="ignore"):
            for node in toposort(outputs, blockers=list(slots)):
                sources = tuple(map(slot, node.inputs))
                if (whole := written.get((node.op, sources))) is None:
                    whole = sources[1] if elementwise and is_fill(node) else arithmetic.write(node, sources)
                    whole = self.apply(_function_of(node), *sources) if whole is None else whole
                    written[node.op, sources] = whole
                for index, variable in enumerate(node.outputs):
                    slots.setdefault(variable, self.apply(_item(index), whole) if node.outputs[1:] else whole)
        self.close([slot(variable) for variable in outputs])


_item = cache(itemgetter)


class _Branches(Op):
    """An `ifelse` that holds its two branches as graphs of `inputs`, and runs only the one that is taken.

    The other may have no value, as a guarded index has none. Its gradient is such a node too, and PyTensor batches it
    by a loop, so neither runs the other branch. The gradient and the batches of PyTensor's own `ifelse` would.
    """

    def __init__(self, inputs: list[Variable], branches: list[list[Variable]], types: list[Any]) -> None:
        self._inputs, self._branches, self._types = inputs, branches, types
        self._programs: dict[int, Program] = {}

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [kind() for kind in self._types])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        if (taken := 0 if inputs[0] else 1) not in self._programs:
            self._programs[taken] = Program([self._inputs], self._branches[taken])
        for cell, value in zip(storage, self._programs[taken](*inputs[1:]), strict=True):
            cell[0] = value

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index > 0 and _is_float(v)] * len(self._types) for index, v in enumerate(node.inputs)]

    def pullback(self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]) -> list[Any]:
        weights = {i: v.type() for i, v in enumerate(cotangents) if not isinstance(v.type, DisconnectedType)}
        wrt = [variable for variable in self._inputs if _is_float(variable)]
        costs = [pt.add(*((weight * branch[i]).sum() for i, weight in weights.items())) for branch in self._branches]
        slopes = [pt.grad(cost, wrt, disconnected_inputs="ignore") for cost in costs]
        slopes = [[pt.cast(slope, v.dtype) for slope, v in zip(each, wrt, strict=True)] for each in slopes]
        pulled = _Branches([*self._inputs, *weights.values()], slopes, [variable.type for variable in wrt])
        found = iter(pulled.make_node(*inputs, *(cotangents[i] for i in weights)).outputs)
        return [next(found) if index and _is_float(v) else DisconnectedType()() for index, v in enumerate(inputs)]

    L_op = pullback  # Its name in PyTensor 2.


def _is_float(variable: Variable) -> bool:
    return getattr(variable, "dtype", "").startswith("float")


def _as_branches(keep: Sequence[Variable], node: Apply, inputs: list[Any]) -> list[Variable]:
    if not is_ifelse(node):
        return on_inputs(node, inputs)
    count = len(node.outputs)
    condition, first, second = (
        set(ancestors(part, keep)) for part in (inputs[:1], inputs[1 : 1 + count], inputs[1 + count :])
    )
    # What is needed whichever branch is taken stays outside, and so is worked out once.
    outside = {v for v in condition | (first & second) | set(keep) if not isinstance(v, Constant)}
    reached = ancestors(inputs[1:], outside)
    read = {v: v.type() for v in reached if v in outside or (v.owner is None and not isinstance(v, Constant))}
    inner = substitute(inputs[1:], read)
    branches = _Branches(list(read.values()), [inner[:count], inner[count:]], [v.type for v in node.outputs])
    return branches.make_node(inputs[0], *read).outputs


def with_lazy_branches(outputs: Sequence[Variable], keep: Sequence[Variable]) -> list[Any]:
    """Return graphs of the variables `keep` for a `Program`, also to run once they are differentiated or batched."""
    return rebuild(outputs, partial(_as_branches, keep), {variable: variable for variable in keep})


def _value_of(variable: Variable) -> Any:
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    raise ValueError(f"The symbolic input {variable} has no value. Pass numbers or pm.Data.")


def _function_of(node: Apply) -> Callable[..., Any]:
    """Run a nested graph as a program too, since its own `perform` would compile it."""
    if isinstance(node.op, Blockwise):
        return batched(node, _function_of)
    if not (isinstance(node.op, OpFromGraph) or is_scan(node)):
        return implementation(node)
    # PyTensor 3 freezes inner graphs.
    graph = node.op.fgraph.unfreeze() if hasattr(node.op.fgraph, "unfreeze") else node.op.fgraph
    # PyTensor's own subclasses, such as its log-sum-exp, are what stabilising leads to.
    is_own = isinstance(node.op, OpFromGraph) and type(node.op) is not OpFromGraph
    inner = Program([graph.inputs], graph.outputs if is_own else stabilised(graph.outputs))
    run = inner if isinstance(node.op, OpFromGraph) else scanned(node.op.info, inner)
    return run if len(node.outputs) > 1 else lambda *values: run(*values)[0]


def program_of(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Program:
    """Return a user's graphs as a function of arrays, one for each of some of the variables in them."""
    stand_ins = [placeholder(variable) for variable in inputs]
    swaps = {variable: labelled_like(variable, new) for variable, new in zip(inputs, stand_ins, strict=True)}
    return Program([stand_ins], stabilised([unlabelled(output) for output in substitute(outputs, swaps)]))


def evaluate(outputs: Sequence[Variable]) -> list[np.ndarray]:
    """Return the present values of graphs of constants and shared variables."""
    if all(isinstance(variable, Constant) for variable in outputs):
        return [np.asarray(variable.data) for variable in outputs]
    return [np.asarray(value) for value in Program([[]], stabilised([unlabelled(output) for output in outputs]))()]
