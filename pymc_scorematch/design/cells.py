"""The cells that a formula's factors divide the rows into, and what follows when one is rare or empty."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_scorematch.design.factors import Factor, Values

FEW = 5
_BLOCK = 50_000
# A column of unit length that lies this near the span of others differs from it by rounding alone.
ALIASED = 1e-12
Term = tuple[Factor, ...]


class Cells(NamedTuple):
    """The names of one term's cells that have few rows, and of those that have none."""

    rare: list[str]
    empty: list[str]


def _two_values(values: Values) -> tuple[np.ndarray, list[str]] | None:
    """Return the codes and the levels of numbers that take two values, as flags do however they are coded."""
    if values.data.shape[1] > 1 or len(set(values.data[:20, 0].tolist())) > 2:
        return None
    column = values.data[:, 0]
    low, high = column.min(), column.max()
    codes = column == high
    return (codes, [f"{low:g}", f"{high:g}"]) if low < high and (codes | (column == low)).all() else None


def are_few(rows: np.ndarray, weights: np.ndarray | None) -> bool:
    """Say whether a mask marks some rows, but few of them and of little total weight."""
    return bool(0 < np.count_nonzero(rows) < FEW and (weights is None or weights[rows].sum() < FEW))


def cells_of(term: Term, terms: Sequence[Term], values: Mapping[Factor, Values], weights: np.ndarray | None) -> Cells:
    """Count the rows in each cell for which a term has a coefficient, under any contrasts."""
    splits, slopes = {}, []
    for factor in term:
        own = values[factor]
        rest = set(term) - {factor}
        if own.categorical:
            splits[factor] = own.data.codes, [str(level) for level in own.data.categories]
        elif (split := _two_values(own)) and (not rest or any(rest == set(other) for other in terms)):
            splits[factor] = split
        else:
            slopes.append(own.data)
    if not splits:
        return Cells([], [])
    shape = [len(levels) for _, levels in splits.values()]
    cell, *further = (codes for codes, _ in splits.values())
    for codes, size in zip(further, shape[1:], strict=True):
        cell = cell * np.intp(size) + codes
    # A row in which the term's other factors are 0 says nothing about its cell's slope.
    rows = np.all([slope.any(axis=1) for slope in slopes], axis=0) if slopes else slice(None)
    # The first rows often show that no cell is rare.
    if not slopes and np.bincount(cell[:_BLOCK], minlength=np.prod(shape)).min() >= FEW:
        return Cells([], [])
    counts = np.bincount(cell[rows], minlength=np.prod(shape))
    totals = counts if weights is None else np.bincount(cell[rows], weights[rows], len(counts))

    def names(marked: np.ndarray) -> Iterator[str]:
        for index in np.argwhere(marked.reshape(shape)):
            level = {factor: levels[i] for (factor, (_, levels)), i in zip(splits.items(), index, strict=True)}
            if len(term) == 1 and level[term[0]] == "1" and term[0].levels is None:
                level = {}  # A flag's own name stands for the rows that have it.
            yield ":".join(f"{f.label}[{level[f]}]" if f in level else f.label for f in term)

    return Cells(list(names((counts > 0) & (counts < FEW) & (totals < FEW))), list(names(counts == 0)))


def rare_baseline(terms: Sequence[Term], values: Mapping[Factor, Values], weights: np.ndarray | None) -> list[str]:
    """Name the level that hand-made dummy columns leave out, if it has few rows."""
    numeric = [term[0] for term in terms if len(term) == 1 and not values[term[0]].categorical]
    # Each flag is held as the bits of one integer, since every pair of them is compared.
    flags = [
        (factor.label, int.from_bytes(np.packbits(split[0]).tobytes()))
        for factor in numeric
        if (split := _two_values(values[factor])) and split[1] == ["0", "1"]
    ]
    for first in range(len(flags) - 1):
        rows = len(values[numeric[0]].gaps)
        taken = 0
        names = []
        for name, flag in flags[first:]:
            if not taken & flag:
                taken |= flag
                names.append(name)
        if len(names) > 1 and rows - taken.bit_count() < FEW:
            left = np.unpackbits(np.frombuffer(taken.to_bytes(-(-rows // 8)), np.uint8), count=rows) == 0
            if are_few(left, weights):
                return [":".join(f"{name}[0]" for name in names)]
    return []


def unit_triangle(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R of the matrix's QR factors with its columns scaled to unit length, and their former lengths."""
    triangle = matrix[:0]
    for start in range(0, len(matrix), _BLOCK):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[start : start + _BLOCK]]), mode="r")
    lengths = np.linalg.norm(triangle, axis=0)
    lengths[lengths == 0] = 1
    return triangle / lengths, lengths


class Aliases:
    """Those among some `suspects` that are sums of a matrix's other columns, and so have no coefficient."""

    def __init__(self, matrix: np.ndarray, suspects: np.ndarray) -> None:
        triangle, lengths = unit_triangle(matrix)
        self.kept = np.ones(len(lengths), dtype=bool)
        basis = triangle[:, :0]
        for index in np.argsort(suspects, kind="stable"):
            rest = triangle[:, index]
            for _ in range(2):  # The second pass removes the first one's rounding.
                rest = rest - basis @ (basis.T @ rest)
            length = np.linalg.norm(rest)
            if length > ALIASED:
                basis = np.column_stack([basis, rest / length])
            else:
                self.kept[index] = not suspects[index]
        self._sizes = lengths / np.sqrt(len(matrix))
        self._sums = np.linalg.lstsq(triangle[:, self.kept], triangle[:, ~self.kept], rcond=ALIASED)[0]

    def broken_by(self, matrix: np.ndarray) -> np.ndarray:
        """Mark the rows in which the sums do not hold, whose prediction would need the missing coefficients."""
        kept, dropped = (matrix[:, side] / self._sizes[side] for side in (self.kept, ~self.kept))
        return (np.abs(dropped - kept @ self._sums) > 1e-7 * (1 + np.abs(kept).sum(axis=1, keepdims=True))).any(axis=1)
