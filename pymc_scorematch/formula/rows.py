"""The numbers that a regression needs from a frame, for its own rows and for new ones."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_scorematch.arrays import as_floats, as_labels, check_finite, check_weights
from pymc_scorematch.errors import DataError, listing, warn
from pymc_scorematch.formula.design import Design
from pymc_scorematch.formula.frames import column_names, complete_rows, read_columns, snapshot
from pymc_scorematch.formula.syntax import one_sided, two_sided

_FEW = 5


@dataclass(frozen=True, eq=False)
class Covariates:
    """The location's design matrix `x`, those of the `others` formulas by name, and the offsets and bounds.

    The last three have as many axes as the response, and length 1 along those on which they do not vary.
    """

    x: np.ndarray
    others: Mapping[str, np.ndarray]
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def bounds(self) -> list[Any]:
        """Return the lower and the upper bound, each as a number if it does not vary."""
        return [bound.item() if bound.size == 1 else bound for bound in (self.lower, self.upper)]

    def columns(self) -> np.ndarray:
        """Return all that varies by row, side by side."""
        parts = [part for part in (self.x, *self.others.values(), self.offset) if len(part) == len(self.x)]
        return self.x if len(parts) == 1 else np.column_stack(parts)

    def take(self, rows: slice | np.ndarray) -> "Covariates":
        """Return some of the rows."""
        rest = (part[rows] if len(part) == len(self.x) else part for part in (self.offset, self.lower, self.upper))
        return Covariates(self.x[rows], {name: matrix[rows] for name, matrix in self.others.items()}, *rest)


def _names(value: Any) -> list[str]:
    """Return the columns that an argument names: one, or one for each response."""
    return [item for item in (value if isinstance(value, list | tuple) else [value]) if isinstance(item, str)]


def _columns_named(extras: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the columns that each argument names. A list of clusters holds labels, not names."""
    return {
        key: [] if key == "cluster" and not isinstance(value, str) else _names(value) for key, value in extras.items()
    }


class Rows:
    """Reads a frame once, and remembers how, so that new rows are read the same way.

    `others` holds any further formulas by name, each one-sided or None; the attribute holds their designs.
    `extras` holds the arguments offset, lower, upper, weights and cluster: each a column's name or values.
    """

    def __init__(
        self,
        formula: str,
        others: Mapping[str, str | None],
        data: Any,
        extras: Mapping[str, Any],
        dropna: bool,
        context: Mapping[str, Any],
    ) -> None:
        available = column_names(data)
        response, self.location = (Design(terms, available, context) for terms in two_sided(formula, available))
        covariates = [name for name in available if name not in response.columns]
        self.others = {
            key: Design(one_sided(key, text, covariates), available, context)
            for key, text in others.items()
            if text is not None
        }
        self.designs = [self.location, *self.others.values()]
        if circular := [name for design in self.designs for name in design.columns if name in response.terms]:
            raise ValueError(
                f"The response {circular[0]!r} is also a covariate. Remove it from the right of the formula."
            )
        self._extras, self._width = dict(extras), len(response.terms)
        frame, values, kept = self._read(data, response, dropna)
        self.index, self.n_dropped = _index_of(data, len(frame)), 0
        if kept is not None:
            values = {key: value[kept] if len(value) == len(kept) else value for key, value in values.items()}
            frame, self.index, self.n_dropped = frame[kept].reset_index(drop=True), self.index[kept], int((~kept).sum())
        self.frame = _settled(frame, {name for design in self.designs for name in design.labels})
        self.weights, self.cluster = values.pop("weights", None), values.pop("cluster", None)
        if self.weights is not None:
            check_weights(self.weights, len(frame))
        self.values, self.covariates = values, self.assemble(self.frame, values)
        self.y, self.responses = self._response(response), response.names

    def _read(
        self, data: Any, response: Design, dropna: bool
    ) -> tuple[pd.DataFrame, dict[str, np.ndarray], np.ndarray | None]:
        """Return the columns in use, the extras' values, and the one mask of complete rows."""
        named = _columns_named(self._extras)
        used = [name for design in (response, *self.designs) for name in design.columns]
        used += [name for key, names in named.items() if key != "cluster" for name in names]
        labels = {name for design in self.designs for name in design.labels} | (set(named["cluster"]) - set(used))
        frame = read_columns(data, [*used, *named["cluster"]], labels)
        values = {key: self._extra(key, value, frame) for key, value in self._extras.items() if value is not None}
        missing = {name: frame[name].isna().to_numpy() for name in frame}
        missing |= {key: pd.isna(value) for key, value in values.items() if len(value) == len(frame) and not named[key]}
        return frame, values, complete_rows(missing, dropna, "Fill them, or pass dropna=True to leave those rows out.")

    def _response(self, response: Design) -> np.ndarray:
        y = response.matrix(self.frame)
        for name in response.columns:
            if name in response.terms and response.steps_in(name):
                raise DataError(
                    f"The response {name!r} holds labels such as {self.frame[name].iloc[0]!r}. It must hold numbers."
                )
        if y.shape[1] != self._width:
            raise ValueError('Each term left of "~" must be one column of numbers, as in "y1 + y2 ~ x".')
        return y[:, 0] if self._width == 1 else np.ascontiguousarray(y)

    def _extra(self, key: str, value: Any, frame: pd.DataFrame) -> np.ndarray:
        """Return an argument's values, with one entry or one for each row along the first axis."""
        if key == "cluster":
            array = np.atleast_1d(as_labels(frame[value] if isinstance(value, str) else value)).copy()
        elif isinstance(value, str):
            array = as_floats(frame[value], f"The column {value!r}")
        elif isinstance(value, list | tuple) and len(value) == self._width and key != "weights":
            absent = {"lower": -np.inf, "upper": np.inf}.get(key, 0.0)
            parts = [frame[item] if isinstance(item, str) else [absent if item is None else item] for item in value]
            array = np.column_stack(np.broadcast_arrays(*(as_floats(part, key) for part in parts)))
        else:
            array = np.atleast_1d(as_floats(value, key)).copy()
            array = array[None] if array.shape == (self._width,) != (len(frame),) else array
        per_response = self._width > 1 and key not in ("weights", "cluster")
        if (
            len(array) not in (1, len(frame))
            or array.ndim > 2
            or array[:1].size not in (1, self._width if per_response else 1)
        ):
            raise DataError(
                f"{key} has shape {array.shape}, but the data have {len(frame)} rows. Give a column's name, or "
                "one value per row."
            )
        return array.reshape(len(array), -1) if per_response else array.ravel()

    def assemble(self, frame: pd.DataFrame, values: Mapping[str, np.ndarray]) -> Covariates:
        """Return the covariates of rows that have been read."""
        shape = (1,) if self._width == 1 else (1, 1)
        offset, lower, upper = (
            values.get(k, np.full(shape, v)) for k, v in (("offset", 0.0), ("lower", -np.inf), ("upper", np.inf))
        )
        check_finite(offset, "offset")
        others = {key: design.matrix(frame) for key, design in self.others.items()}
        return Covariates(self.location.matrix(frame), others, offset, lower, upper)

    def changed(self, frame: pd.DataFrame, values: Mapping[str, np.ndarray], name: str, column: Any) -> Covariates:
        """Return the covariates after one column changes, in the formulas and in any offset or bound that it is."""
        frame = frame.assign(**{name: column})
        moved = {key: self._extra(key, self._extras[key], frame) for key in values if name in _names(self._extras[key])}
        return self.assemble(frame, {**values, **moved})

    def check_row_by_row(self) -> None:
        """Refuse to read other rows with a formula whose terms would then mean something else."""
        some = np.linspace(0, len(self.frame) - 1, 5).astype(int)[1:4]
        for design, stored in zip(self.designs, (self.covariates.x, *self.covariates.others.values()), strict=True):
            gap = np.abs(design.matrix(self.frame.iloc[some].reset_index(drop=True)) - stored[some]).max(axis=0)
            if (differs := gap > 1e-9 * np.abs(stored[some]).max(axis=0) + 1e-14).any():
                raise ValueError(
                    f"{listing(np.array(design.names)[differs])} depends on which other rows are present, so it cannot "
                    "be worked out for new ones. Use scale() or center(), or put it in a column of its own."
                )

    def warn_of_rare_levels(self) -> None:
        """Warn of dummy columns with so few rows that their sandwich errors are noise."""
        weights = np.broadcast_to(1.0, len(self.y)) if self.weights is None else self.weights
        rare = [
            name
            for name, column in zip(self.location.names, self.covariates.x.T, strict=True)
            if 1 < np.count_nonzero(column) < _FEW and weights[column != 0].sum() < _FEW
        ]
        if rare:
            warn(
                f"{listing(rare)} rests on fewer than {_FEW} rows, so its standard error may be far too small. "
                "Merge rare levels."
            )

    def fingerprint(self) -> str:
        """Tell these rows and statistics from those of another fit of the same formula."""
        ends = np.round(self.covariates.x[[0, len(self.y) // 2, -1]], 9) + 0.0
        return f"{len(self.y)}:{zlib.crc32(' '.join(f'{value:.5g}' for value in ends.flat).encode()):08x}"

    def read_new(self, data: Any, offset: Any) -> tuple[pd.DataFrame, dict[str, np.ndarray], pd.Index]:
        """Return the frame, the offsets and bounds, and the index of new rows."""
        self.check_row_by_row()
        data, extras = snapshot(data), {key: self._extras[key] for key in self.values}
        for key, value in self.values.items():
            if len(value) > 1 and not _names(extras[key]) and not (key == "offset" and offset is not None):
                remedy = "Pass the new rows' offset=, or name" if key == "offset" else "Name"
                raise DataError(
                    f"{key} was given as values for the fitted rows, so new rows have none. {remedy} a column in "
                    "Regression."
                )
        if offset is not None:
            extras["offset"] = offset
        names = [
            *(name for design in self.designs for name in design.columns),
            *(n for v in extras.values() for n in _names(v)),
        ]
        levels = [name for name in self.frame if isinstance(self.frame[name].dtype, pd.CategoricalDtype)]
        frame = read_columns(data, names, levels)
        complete_rows(
            {name: frame[name].isna().to_numpy() for name in frame},
            False,
            "Fill or drop those rows to predict.",
        )
        for name in frame:
            if name in levels:
                frame[name] = _with_levels(frame[name], self.frame[name].cat.categories)
            elif isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = as_floats(frame[name], f"The column {name!r}, which held numbers in the fit,")
        return (
            frame,
            {key: self._extra(key, value, frame) for key, value in extras.items()},
            _index_of(data, len(frame)),
        )


def _index_of(data: Any, rows: int) -> pd.Index:
    return data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(rows)


def _with_levels(column: pd.Series, levels: pd.Index) -> pd.Categorical:
    codes = levels.get_indexer(np.asarray(column))
    if (codes < 0).any():
        raise DataError(
            f"The column {column.name!r} has a level that the fit has not seen: {column[codes < 0].tolist()[0]!r}. "
            "It has no coefficient. Drop those rows, or give them a known level."
        )
    return pd.Categorical.from_codes(codes, levels)


def _settled(frame: pd.DataFrame, labels: set[str]) -> pd.DataFrame:
    """Drop levels that have no rows, and make labels whole again that missing values had made floats."""
    for name in frame:
        if name in labels and frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(np.int64)
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            column = frame[name].array
            if not np.bincount(column.codes, minlength=len(column.categories)).all():
                frame[name] = column.remove_unused_categories()
    return frame
