"""Sums and products in fewer operations than a gradient's graph spells them with.

Gradients are full of signs and factors of 2. Those pass through a sum or a product without changing a digit, so they
are carried along and applied once. Then products that differed only by them become one.
"""

import math
import operator
from collections.abc import Sequence

import numpy as np
from pytensor import scalar
from pytensor.graph import Apply
from pytensor.tensor.elemwise import Elemwise

from pymc_scorematch.graphs.operations import sigmoid_from_exp, softplus_from_exp
from pymc_scorematch.graphs.tape import Tape

# A signed power of 2, and the slot that it multiplies.
Scaled = tuple[float, int]

_KNOWN = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Mul, scalar.Sqr, scalar.Sigmoid, scalar.Softplus)


def _as_float(value: np.ndarray) -> np.ndarray:
    return np.asarray(value, np.float64)


class Arithmetic:
    """Writes elementwise nodes to a tape. It writes each result in full, and the tape drops those that go unread."""

    def __init__(self, tape: Tape) -> None:
        self._tape, self._scaled = tape, dict[int, Scaled]()

    def write(self, node: Apply, sources: Sequence[int]) -> int | None:
        """Return the slot of a node's result, or None if the node is not arithmetic in double precision."""
        tape, kind = self._tape, type(node.op.scalar_op) if isinstance(node.op, Elemwise) else None
        if kind not in _KNOWN or node.outputs[0].dtype != "float64" or all(map(tape.is_constant, sources)):
            return None
        slots = [
            slot if variable.dtype == "float64" else tape.apply(_as_float, slot)
            for variable, slot in zip(node.inputs, sources, strict=True)
        ]
        if kind in (scalar.Sigmoid, scalar.Softplus):
            exp = tape.apply(np.exp, *slots)
            return (
                tape.apply(sigmoid_from_exp, exp)
                if kind is scalar.Sigmoid
                else tape.apply(softplus_from_exp, exp, *slots)
            )
        terms = [self._scaled.get(slot, (1.0, slot)) for slot in slots]
        if kind in (scalar.Mul, scalar.Sqr):
            return self._slot(*self._product(terms * 2 if kind is scalar.Sqr else terms))
        if kind is not scalar.Add:
            terms[-1] = -terms[-1][0], terms[-1][1]
        return self._slot(*self._sum(terms))

    def _slot(self, factor: float, slot: int) -> int:
        if factor == 1:
            return slot
        if self._tape.is_constant(slot):
            return self._tape.constant(factor * self._tape.value(slot))
        result = self._tape.apply(operator.mul, self._tape.constant(np.float64(factor)), slot)
        self._scaled[result] = factor, slot
        return result

    def _power_of_two(self, slot: int) -> float | None:
        if not self._tape.is_constant(slot) or self._tape.value(slot).size != 1:
            return None
        mantissa, exponent = math.frexp(value := self._tape.value(slot).item())
        return value if abs(mantissa) == 0.5 and abs(exponent) < 12 else None

    def _product(self, terms: Sequence[Scaled]) -> Scaled:
        """Multiply first what is known first, which an earlier stage then does once."""
        factor = math.prod(own * (self._power_of_two(slot) or 1) for own, slot in terms)
        product, *others = sorted((slot for _, slot in terms if not self._power_of_two(slot)), key=self._tape.stage)
        for slot in others:
            product = self._tape.apply(operator.mul, *sorted((product, slot)))
        return factor, product

    def _sum(self, terms: Sequence[Scaled]) -> Scaled:
        sizes = [abs(factor) for factor, slot in terms if not self._tape.is_constant(slot)]
        common = 1.0 if 1 in sizes else sizes[0]
        (is_negative, total), *others = ((factor < 0, self._slot(abs(factor) / common, slot)) for factor, slot in terms)
        for subtracts, slot in others:
            if subtracts == is_negative:
                total = self._tape.apply(operator.add, *sorted((total, slot)))
            else:
                is_negative, total = (
                    False,
                    self._tape.apply(operator.sub, *((total, slot) if subtracts else (slot, total))),
                )
        return -common if is_negative else common, total
