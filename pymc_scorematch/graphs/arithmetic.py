"""Sums and products in fewer operations than a gradient's graph spells them with.

A second derivative repeats the same few products, in other orders and with other signs. So each result is known as a
signed power of 2 times some factors. Those are multiplied in one order, and a sum sets aside what its terms share.

Another order could overflow where one factor is vast and another tiny. So a product is only taken apart again if all
its factors but one are tame: masks, sigmoids, logs, and sums of those.
"""

import math
import operator
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from pytensor import scalar
from pytensor.graph import Apply
from pytensor.tensor.elemwise import Elemwise

from pymc_scorematch.graphs.operations import sigmoid_from_exp, softplus_from_exp
from pymc_scorematch.graphs.tape import Tape

_MOST_FACTORS = 8
_KNOWN = (scalar.Add, scalar.Sub, scalar.Neg, scalar.Mul, scalar.Sqr, scalar.Sigmoid, scalar.Softplus, scalar.Log)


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

    def write(self, node: Apply, sources: Sequence[int]) -> int | None:
        """Return the slot of a node's result, or None if the node is not arithmetic in double precision."""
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
        return reduce(lambda left, right: self._tape.apply(operator.mul, *sorted((left, right))), slots)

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
