"""Design matrices, dense or sparse. The factors are evaluated here, and formulaic codes and crosses them."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import types
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.linalg import lsmr

from pymc_scorematch.arrays import check_size
from pymc_scorematch.design.factors import Factor, Values
from pymc_scorematch.design.syntax import Terms, first_line
from pymc_scorematch.errors import DataError, describe_rows, listing, report
from pymc_scorematch.numerics.jacobians import dense

FEW = 5
_CELL_BLOCK = 50_000
# A column of unit length that lies this near the span of others differs from it by rounding alone.
ALIASED = 1e-12
Term = tuple[Factor, ...]

# Rows are encoded this many at a time, so that formulaic's temporary columns stay small.
_BLOCK = 131_072
# A design is sparse if it has this many columns for each that a row fills, and this many cells.
_THIN, _MANY_CELLS = 12, 2_000_000
# formulaic sees each factor as a number between two noncharacters, so no name can be mistaken for another.
_KEY = "\ufdd0{}\ufdd1"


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
    if not slopes and np.bincount(cell[:_CELL_BLOCK], minlength=np.prod(shape)).min() >= FEW:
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
    for start in range(0, len(matrix), _CELL_BLOCK):
        triangle = np.linalg.qr(np.vstack([triangle, matrix[start : start + _CELL_BLOCK]]), mode="r")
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


class SparseDesign(sparse.csr_array):
    """Stands in for an array. Whatever has no sparse form, such as a graph, gets the dense one."""

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.toarray(order="F").astype(dtype or float, copy=False)

    def __matmul__(self, other: Any) -> Any:
        return np.asarray(self) @ other if isinstance(other, Variable) else super().__matmul__(other)


def solve_roughly(design: Any, values: np.ndarray) -> np.ndarray:
    """Return least-squares coefficients that are good enough to start from, whatever the columns' units."""
    if not sparse.issparse(design):
        size = np.abs(design).max(axis=0)
        # These rows may lack a rare level, whose coefficient is then 0.
        size[size == 0] = np.inf
        return np.linalg.lstsq(design / size, values, rcond=1e-10)[0].T / size
    size = np.sqrt(np.maximum(np.bincount(design.indices, design.data**2, design.shape[1]), 1e-300))
    return lsmr(sparse.csr_array(design) @ sparse.diags_array(1 / size), values, atol=1e-4, maxiter=100)[0] / size


def undefined(label: str, where: str) -> str:
    """Say that a term has no finite value in some rows, and why that may be."""
    return (
        f"The formula's column {label!r} is infinite or undefined {where}. Look for infinite values, the log of 0 or "
        "of a negative number, a value outside some bins, or scale() of a constant."
    )


class Design:
    """One side of a formula. `learn` and `settle` fix it on the fitted rows, and `matrix` then serves any others.

    `columns` lists the data's columns that it reads, and `labels` those that it wraps in C(). `names` labels the
    matrix's columns, `term_of` gives the term of each name, and `rare` the cells and columns that rest on few rows.
    """

    def __init__(self, side: Terms, available: Collection[str], context: Mapping[str, Any]) -> None:
        parsed = dict.fromkeys(f for term in side.terms for f in term.factors if f.eval_method.value != "literal")
        factors = {each: Factor(each, side.names, available, context) for each in parsed}
        self.factors = list(factors.values())
        self._terms: list[Term] = [tuple(factors[f] for f in term.factors if f in factors) for term in side.terms]
        keys = {each: types.Factor(_KEY.format(index), eval_method="lookup") for index, each in enumerate(parsed)}
        formula = SimpleFormula([types.Term(keys.get(f, f) for f in term.factors) for term in side.terms])
        self._spec = ModelSpec(formula, output="numpy", na_action="ignore", materializer="pandas")
        self.columns = list(dict.fromkeys(name for factor in self.factors for name in factor.columns))
        self.labels = {use.name for factor in self.factors for use in factor.uses if use.label}
        self.terms = [":".join(factor.label for factor in term) or "1" for term in self._terms]
        self.columns_by_term = [[name for factor in term for name in factor.columns] for term in self._terms]
        self.names: list[str] = []
        self.term_of: dict[str, str] = {}
        self.rare: list[str] = []
        self._values: dict[Factor, Values] = {}
        self.aliases: Aliases | None = None
        self._empty: list[str] = []
        self._is_thin = False

    def learn(self, frame: pd.DataFrame, kept: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Evaluate the factors on rows without missing values, and return the gaps that they make themselves.

        `kept` says which rows of the last call these are.
        """
        self._values = {f: f.learn(frame, None if kept is None else self._values[f].take(kept)) for f in self.factors}
        return {factor.label: values.gaps for factor, values in self._values.items() if values.gaps.any()}

    def settle(self, rows: int, may_be_sparse: bool = False) -> np.ndarray:
        """Fix the matrix's columns, and return it for the rows that were learnt."""
        for factor in self.factors:
            if factor.levels is not None and len(factor.levels) == 1:
                raise DataError(f"The factor {factor.label!r} has only the level {factor.levels[0]!r}. Leave it out.")
        width = sum(prod(len(f.levels) - 1 for f in term if f.levels is not None) for term in self._terms)
        check_size(width)
        self._check_stated_levels()
        self._is_thin = may_be_sparse and width > _THIN * len(self._terms)
        matrix, self._spec = self._encode(self._values, rows)
        self.names = self._names(self._spec)
        terms = np.repeat(self.terms, [len(part.columns) for part in self._spec.structure]).tolist()
        self.term_of = {name: name if term == "1" else term for name, term in zip(self.names, terms, strict=True)}
        return matrix

    def _check_stated_levels(self) -> None:
        """Refuse a level that the levels= of C() lacks. formulaic tells those levels when it encodes, even no rows."""
        for factor, values in self._values.items():
            if factor.levels is None or getattr(values.metadata, "encoder", None) is None:
                continue
            state: dict[str, Any] = {}
            with self._as_data_errors():
                no_rows = pd.Series(values.data[:0])
                values.metadata.encoder(no_rows, False, drop_rows=[], encoder_state=state, model_spec=self._spec)
            others = [level for level in factor.levels.tolist() if level not in state.get("categories", [level])]
            if others:
                raise DataError(
                    f"The level {listing(map(repr, others))} is not among the levels= of C(). Add it, or drop its rows."
                )

    def count_cells(self, matrix: np.ndarray, weights: np.ndarray | None, prune: bool) -> np.ndarray:
        """Note the rare cells, and return the fitted matrix without the columns that empty ones leave undetermined."""
        values, self._values = self._values, {}
        cells = [cells_of(term, self._terms, values, weights) for term in self._terms]
        self.rare = [name for each in cells for name in each.rare] + rare_baseline(self._terms, values, weights)
        empty = [each.empty + self._absent_levels(term) for term, each in zip(self._terms, cells, strict=True)]
        widths = [len(part.columns) for part in self._spec.structure]
        suspect = np.repeat([not each.rare for each in cells], widths)
        if isinstance(matrix, SparseDesign):
            suspect &= np.bincount(matrix.indices, matrix.data != 0, len(suspect)) < FEW
        for index in np.flatnonzero(suspect):
            column = dense(matrix[:, index : index + 1])[:, 0]
            if np.count_nonzero(column[:100]) < FEW and np.count_nonzero(column) > 1 and are_few(column != 0, weights):
                self.rare.append(self.names[index])
        if not prune or not any(empty):
            return matrix
        matrix = dense(matrix)
        aliases = Aliases(matrix, np.repeat([bool(each) for each in empty], widths))
        if aliases.kept.all():
            return matrix
        names = np.array(self.names)
        self.aliases = aliases
        self._empty = [name for each in empty for name in each]
        self.names = names[aliases.kept].tolist()
        report(
            "empty cell",
            f"No row lies in the cell {listing(self._empty)}, which cannot be predicted. The coefficient "
            f"{listing(names[~aliases.kept])} has no estimate and is left out, which can change what others mean.",
        )
        return matrix[:, aliases.kept]

    def _absent_levels(self, term: Term) -> list[str]:
        """Name the levels that C() was given and no row has."""
        return [
            f"{factor.label}[{level}]"
            for factor in term
            if factor.levels is not None
            for level in self._spec.encoder_state[_KEY.format(self.factors.index(factor))][1].get("categories") or ()
            if level not in factor.levels
        ]

    def _spelt(self, text: str, quote: bool = False) -> str:
        """Put the factors' labels in the place of their keys, and if asked the data's columns in backticks."""

        def label(found: re.Match[str]) -> str:
            factor = self.factors[int(found[1])]
            return f"`{factor.label}`" if quote and factor.is_column else factor.label

        return re.sub(_KEY.format(r"(\d+)"), label, text)

    def _names(self, spec: ModelSpec) -> list[str]:
        """Label the columns, with backticks where two would otherwise share a label."""
        counts = Counter(map(self._spelt, spec.column_names))
        return [self._spelt(name, counts[self._spelt(name)] > 1) for name in spec.column_names]

    def _encode(self, values: Mapping[Factor, Values], rows: int) -> tuple[Any, ModelSpec]:
        if self._is_thin and rows * sum(len(f.levels) for f in self.factors if f.levels is not None) > _MANY_CELLS:
            with self._as_data_errors():
                columns, spec = self._encode_block(values, rows, self._spec.update(output="sparse"))
            matrix: Any = SparseDesign(columns, dtype=np.float64)
            suspects = np.unique(matrix.indices[~np.isfinite(matrix.data)])
        else:
            with self._as_data_errors():
                matrix, spec = self._encode_dense(values, rows)
                suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=0)))
        for index in suspects:
            bad = ~np.isfinite(dense(matrix[:, index : index + 1]))
            if bad.any():
                raise DataError(undefined(self._names(spec)[index], f"in {describe_rows(bad)}"))
        return matrix, spec

    def _encode_dense(self, values: Mapping[Factor, Values], rows: int) -> tuple[np.ndarray, ModelSpec]:
        def encoded(start: int, spec: ModelSpec) -> tuple[np.ndarray, ModelSpec]:
            some = values if rows <= _BLOCK else {f: v.take(slice(start, start + _BLOCK)) for f, v in values.items()}
            return self._encode_block(some, min(_BLOCK, rows - start), spec)

        first, spec = encoded(0, self._spec.update(output="numpy"))
        matrix = np.empty((rows, first.shape[1]), order="F")

        for start in range(0, rows, _BLOCK):
            # A frame lies in memory by column, as the matrix does.
            matrix[start : start + _BLOCK] = encoded(start, spec.update(output="pandas"))[0] if start else first
        return matrix, spec

    def _encode_block(self, values: Mapping[Factor, Values], rows: int, spec: ModelSpec) -> tuple[Any, ModelSpec]:
        columns = {_KEY.format(index): values[factor].for_formulaic() for index, factor in enumerate(self.factors)}
        # The values carry their fitted levels, so formulaic need not search them for others.
        states = spec.encoder_state.items()
        spec = spec.update(encoder_state={key: (kind, {**state, "categories": None}) for key, (kind, state) in states})
        result = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=columns)
        return result.__wrapped__, result.model_spec

    @contextmanager
    def _as_data_errors(self) -> Iterator[None]:
        with np.errstate(all="ignore"):
            try:
                yield
            except (FormulaicError, ValueError) as error:
                reason = self._spelt(first_line(error))
                raise DataError(f"The formula cannot be evaluated on these data: {reason}") from error

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the (rows, columns) matrix of new rows, or refuse those of which the fit can say nothing."""
        values = {factor: factor.on_new_rows(frame) for factor in self.factors}
        for factor, each in values.items():
            if each.gaps.any():
                raise DataError(undefined(factor.label, f"in {describe_rows(each.gaps)}, where its value is missing"))
        matrix, _ = self._encode(values, len(frame))
        if self.aliases is None:
            return matrix
        matrix = dense(matrix)
        broken = self.aliases.broken_by(matrix)
        if broken.any():
            raise DataError(
                f"The fit has no row in the cell {listing(self._empty)}, and so no prediction for "
                f"{describe_rows(broken)}. Drop those rows, or leave out the interaction."
            )
        return matrix[:, self.aliases.kept]
