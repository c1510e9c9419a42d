"""The numbers that a regression needs from a frame, for its own rows and for new ones."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_scorematch.arrays import as_floats, as_labels, averaging_one, check_finite, check_weights
from pymc_scorematch.design import frames
from pymc_scorematch.design.matrix import FEW, Design, undefined
from pymc_scorematch.design.syntax import one_sided, split_groups, two_sided
from pymc_scorematch.errors import ConvergenceError, DataError, listing, report, suggestion
from pymc_scorematch.graphs import Graph

# Rows that have been read: their columns, the values of the extras, and their index.
Table = tuple[pd.DataFrame, dict[str, np.ndarray], pd.Index]
# Beside so many observations a default prior counts for little, so a table of more is taken row by row.
_MOST_REPEATED = 100_000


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
        return np.asarray(self.x) if len(parts) == 1 else np.column_stack(parts)

    def take(self, rows: slice | np.ndarray) -> "Covariates":
        """Return some of the rows."""
        rest = (part[rows] if len(part) == len(self.x) else part for part in (self.offset, self.lower, self.upper))
        return Covariates(self.x[rows], {name: matrix[rows] for name, matrix in self.others.items()}, *rest)


def chosen_columns(columns: str | Sequence[str] | None, known: list[str], owner: str) -> list[str]:
    """Return the covariates that a user names, or by default all that are known."""
    names = [columns] if isinstance(columns, str) else list(known if columns is None else columns)
    for name in names:
        if name not in known:
            raise ValueError(f"{name!r} is not a covariate of {owner}. {suggestion(name, known)}")
    return names


def _names(value: Any) -> list[str]:
    """Return the columns that an argument names: one, or one for each response."""
    return [item for item in (value if isinstance(value, list | tuple) else [value]) if isinstance(item, str)]


def _columns_named(extras: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the columns that each argument names. A list of clusters holds labels, not names."""
    return {
        key: [] if key == "cluster" and not isinstance(value, str) else _names(value) for key, value in extras.items()
    }


def _labels(values: Any) -> np.ndarray:
    """Return a copy of the clusters' labels, in which long whole numbers stay exact beside gaps."""
    if np.ndim(values) != 1 or isinstance(values, list | tuple | np.ma.MaskedArray):
        return np.atleast_1d(as_labels(values)).copy()
    column = frames.as_series(values)
    return column.astype(object).to_numpy() if column.hasnans else np.array(column)


def _take(table: Table, kept: np.ndarray, labels: set[str]) -> Table:
    frame, values, index = table
    if not kept.all():
        values = {key: value[kept] if len(value) == len(kept) else value for key, value in values.items()}
        frame = frames.take_rows(frame, kept)
        index = index[kept]
    return frames.settled(frame, labels), dict(values), index


def _weighted(values: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
    """Mark the rows whose weight is not 0, or all of them if the weights are about to be refused."""
    counted = values.get("weights", np.ones(1)) != 0
    return counted if len(counted) == rows and counted.any() else np.ones(rows, dtype=bool)


def _ends_in_total(column: pd.Series) -> bool:
    """Say whether a column ends in the sum of its other values, as a spreadsheet adds them: past any gaps."""
    if column.dtype.kind not in "fiu":
        return False
    values = column.to_numpy(float, na_value=0)
    others = values[:-1]
    is_sum = np.allclose(others.sum(), values[-1:], rtol=1e-9, atol=0)
    return bool(is_sum and (others >= 0).all() and np.count_nonzero(others) >= FEW)


class Rows:
    """Reads a frame once, and remembers how, so that new rows are read the same way.

    `others` holds any further formulas by name, each one-sided or None; the attribute holds their designs,
    and those of the `groups`, which are the formula's group terms.
    `extras` holds the arguments offset, lower, upper, weights and cluster: each a column's name or values.

    Rows of weight 0 are set aside before anything is learnt or checked, and so are the columns that an empty
    cell leaves undetermined. Results of format 1 kept both, and are read with `prune` off.
    """

    # The responses that are missing, if a subclass reads such rows and there are any.
    gaps: np.ndarray | None = None
    # The responses' support, if a subclass reads it from the data.
    support: Any = None
    _set_aside = "of weight 0"

    def __init__(
        self,
        formula: str,
        others: Mapping[str, str | None],
        data: Any,
        extras: Mapping[str, Any],
        dropna: bool,
        context: Mapping[str, Any],
        prune: bool = True,
        weight_type: str | None = None,
    ) -> None:
        available = frames.column_names(data)
        formula, self.groups = split_groups(formula)
        self._group_columns = list(dict.fromkeys(name for term in self.groups for name in term.columns))
        ungrouped = [name for name in available if name not in self._group_columns]
        response, self.location = (Design(terms, available, context) for terms in two_sided(formula, ungrouped))
        covariates = [name for name in ungrouped if name not in response.columns]
        others = {**others, **{term.key: term.varying for term in self.groups}}
        self.others = {
            key: Design(one_sided(key, text, covariates), available, context)
            for key, text in others.items()
            if text is not None
        }
        self.designs = [self.location, *self.others.values()]
        # The columns that the formulas read.
        self.covariate_names = list(dict.fromkeys(name for design in self.designs for name in design.columns))
        circular = [name for name in (*self.covariate_names, *self._group_columns) if name in response.terms]
        if circular:
            raise ValueError(
                f"The response {circular[0]!r} is also a covariate. Remove it from the right of the formula."
            )
        self._extras = dict(extras)
        self._width = len(response.terms)
        self._labels = {name for design in self.designs for name in design.labels}
        self._labels |= set(self._group_columns) - set(self.covariate_names)
        table, missing = self._read(data, response)
        rows = len(table[0])
        has_totals = all(_ends_in_total(table[0][name]) for name in response.columns)
        blank = self._blank(missing, response)
        self.n_blank = int(np.count_nonzero(blank))
        counted = ~blank & (_weighted(table[1], rows) if prune else np.ones(rows, dtype=bool))
        kept, (self.frame, values, self.index) = self._learn(table, missing, counted, dropna, response)
        self.kept = kept
        self.n_dropped = int(np.count_nonzero(counted) - len(self.frame))
        self.weights, self.cluster = values.pop("weights", None), values.pop("cluster", None)
        if self.weights is not None:
            check_weights(self.weights, len(self.frame))
        # How many observations each row stands for, if not one.
        self.copies = None if weight_type == "sampling" else self.weights
        if weight_type == "sampling":
            self.weights = averaging_one(self.weights)
        is_plain = self._width == 1 and not self.groups
        x, *matrices = (
            design.count_cells(design.settle(len(self.frame), is_plain and design is self.location), self.copies, prune)
            for design in self.designs
        )
        self.values = values
        self.covariates = self._covariates(x, matrices, values)
        self.y = self._response(response)
        if has_totals and kept[-1]:
            report(
                "misread file",
                "The last row's response is the sum of all the others. If that is a row of totals, drop it, as with "
                "data[:-1].",
            )
        self.responses = response.names
        self._with_weightless = None if counted.all() else (table, kept | ~counted)
        self.pruned = not counted.all() or any(design.aliases for design in self.designs)

    def places_in(self, graph: Graph, what: str) -> np.ndarray:
        """Return the node of each row in a graph of the data's rows."""
        return graph.places(self.index, self.kept, what)

    def _read(self, data: Any, response: Design) -> tuple[Table, dict[str, np.ndarray]]:
        """Return the columns in use with the extras' values, and where each has gaps."""
        named = _columns_named(self._extras)
        used = [*response.columns, *self.covariate_names]
        used += [name for key, names in named.items() if key != "cluster" for name in names] + self._group_columns
        remedies = {
            name: f"{key}= takes a column's name or one value for each row, and no formula."
            for key, names in named.items()
            for name in names
        }
        labels = self._labels | (set(named["cluster"]) - set(used))
        frame = frames.read_columns(data, [*used, *named["cluster"]], labels, remedies)
        frames.warn_if_shifted(data)
        values = {key: self._extra(key, value, frame) for key, value in self._extras.items() if value is not None}
        if "cluster" in values and not named["cluster"]:
            frames.warn_if_rounded(values["cluster"], "cluster")
        missing = {name: frame[name].isna().to_numpy() for name in frame}
        missing |= {key: pd.isna(value) for key, value in values.items() if len(value) == len(frame) and not named[key]}
        return (frame, values, _index_of(data, len(frame))), missing

    def _blank(self, missing: Mapping[str, np.ndarray], response: Design) -> np.ndarray:
        """Mark the rows that are set aside for having no response at all, or give one flag for all rows."""
        return np.zeros(1, dtype=bool)

    def _learn(
        self, table: Table, missing: dict[str, np.ndarray], counted: np.ndarray, dropna: bool, response: Design
    ) -> tuple[np.ndarray, Table]:
        """Evaluate the formulas, and return the one mask of rows with no gap in a column or a term, and those rows."""
        remedy = "Fill them, or pass dropna=True to leave those rows out."
        designs = [response, *self.designs]
        kept, where = frames.without_gaps(missing, counted, None if dropna else remedy)
        complete = _take(table, kept, self._labels)
        made = {label: gaps for design in designs for label, gaps in design.learn(complete[0]).items()}
        if made:
            for label, gaps in made.items():
                if gaps.all():
                    raise DataError(undefined(label, "in every row"))
                missing[label] = np.zeros(len(kept), dtype=bool)
                missing[label][kept] = gaps
            remedy = f"{undefined(next(iter(made)), 'there')} {remedy}"
            before = kept
            kept, where = frames.without_gaps(missing, counted, None if dropna else remedy)
            complete = _take(table, kept, self._labels)
            for design in designs:
                design.learn(complete[0], kept[before])
        if where:
            report(
                "dropped rows",
                f"Dropped {(counted & ~kept).sum()} of {len(kept)} rows with missing values: {where}.",
                UserWarning,
            )
        return kept, complete

    def _response(self, response: Design) -> np.ndarray:
        for factor in response.factors:
            if factor.is_column and factor.levels is not None:
                raise DataError(
                    f"The response {factor.label!r} holds labels such as {factor.levels[0]!r}. It must hold numbers."
                    + ' Ordered items take the family "ordinal_graph".' * (self._width > 1)
                )
        y = response.settle(len(self.frame))
        if y.shape[1] != self._width:
            raise ValueError('Each term left of "~" must be one column of numbers, as in "y1 + y2 ~ x".')
        return y[:, 0] if self._width == 1 else np.ascontiguousarray(y)

    def _extra(self, key: str, value: Any, frame: pd.DataFrame) -> np.ndarray:
        """Return an argument's values, with one entry or one for each row along the first axis."""
        if key == "cluster":
            array = _labels(frame[value] if isinstance(value, str) else value)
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

    def _covariates(self, x: np.ndarray, others: list[np.ndarray], values: Mapping[str, np.ndarray]) -> Covariates:
        shape = (1,) if self._width == 1 else (1, 1)
        offset, lower, upper = (
            values.get(k, np.full(shape, v)) for k, v in (("offset", 0.0), ("lower", -np.inf), ("upper", np.inf))
        )
        check_finite(offset, "offset")
        return Covariates(x, dict(zip(self.others, others, strict=True)), offset, lower, upper)

    def repeated(self) -> tuple[Covariates, np.ndarray]:
        """Return the covariates and responses with each row as often as its frequency, for guesses and priors."""
        if self.copies is None or self.copies.sum() > _MOST_REPEATED:
            return self.covariates, self.y
        again = np.repeat(np.arange(len(self.y)), np.ceil(self.copies).astype(int))
        return self.covariates.take(again), self.y[again]

    def assemble(self, frame: pd.DataFrame, values: Mapping[str, np.ndarray]) -> Covariates:
        """Return the covariates of rows that have been read."""
        if frame is self.frame:
            return self.covariates
        x, *others = (design.matrix(frame) for design in self.designs)
        return self._covariates(x, others, values)

    @property
    def settable(self) -> list[str]:
        """The columns on which a prediction depends: covariates, groups, offsets and bounds."""
        extras = [name for key in self.values for name in _names(self._extras[key])]
        return list(dict.fromkeys([*self.covariate_names, *self._group_columns, *extras]))

    def holds_labels(self, name: str) -> bool:
        """Say whether a column's values name levels or groups, even if they are numbers."""
        return name in self._labels or isinstance(self.frame[name].dtype, pd.CategoricalDtype)

    def changed(
        self, frame: pd.DataFrame, values: Mapping[str, np.ndarray], columns: Mapping[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """Return some rows after some columns change, in the formulas and in any offset or bound that they are."""
        after, moved = frame.assign(**columns), {}
        for key, value in values.items():
            source = self._extras[key]
            if set(columns) & set(_names(source)) and np.array_equal(value, self._extra(key, source, frame)):
                moved[key] = self._extra(key, source, after)
        return after, {**values, **moved}

    def set_to(self, frame: pd.DataFrame, name: str, value: Any) -> pd.Series:
        """Return a column that has one value in all rows, read as that of new rows would be."""
        if pd.isna(value):
            raise DataError(f"{name!r} cannot be set to a missing value.")
        labels = {name} if self.holds_labels(name) else set()
        column = frames.settled(frames.read_columns({name: [value]}, [name], labels, {}), set())[name]
        if name in self.covariate_names or name not in self._group_columns:
            column = pd.Series(frames.like_fitted(column, self.frame[name]))
        return column.repeat(len(frame)).set_axis(frame.index)

    def _rare_levels(self, consequence: str) -> str:
        """Name the levels, cells and columns with very few rows, if there are any."""
        rare = listing(dict.fromkeys(name for design in self.designs for name in design.rare))
        remedy = "Merge rare levels, and correct any that is mistyped."
        return rare and f"Fewer than {FEW} rows inform {rare}, {consequence}. {remedy}"

    def report_rare_levels(self) -> None:
        """Warn of levels, cells and columns with so few rows that their sandwich errors are noise."""
        message = self._rare_levels("whose standard errors may be far too small")
        if message:
            report("rare levels", message)

    @contextmanager
    def blaming_rare_levels(self) -> Iterator[None]:
        """Add those to the error of a fit that fails."""
        try:
            yield
        except ConvergenceError as error:
            error.args = (f"{error} {self._rare_levels('which may be the cause')}".rstrip(),)
            raise

    def groups_of(self, key: str) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the name and the mask of each group that the factors and flags of one of the `others` set apart."""
        design = self.others[key]
        discrete = {name for name in design.columns if self.holds_labels(name) or self.frame[name].nunique() == 2}
        for columns in design.columns_by_term:
            names = [name for name in dict.fromkeys(columns) if name in discrete]
            if not names:
                continue
            for levels, group in self.frame.groupby(names, observed=True):
                label = " and ".join(f"{name} is {level}" for name, level in zip(names, levels, strict=True))
                yield label, self.frame.index.isin(group.index)

    def fingerprint(self) -> str:
        """Tell these rows and statistics from those of another fit of the same formula."""
        ends = np.round(np.asarray(self.covariates.x[[0, len(self.y) // 2, -1]]), 9) + 0.0
        return f"{len(self.y)}:{zlib.crc32(' '.join(f'{value:.5g}' for value in ends.flat).encode()):08x}"

    def to_predict(self, data: Any, offset: Any, averaged: bool) -> Table:
        """Return new rows, or the regression's own. Rows that will be `averaged` have their weights, if known."""
        if data is not None:
            return self._read_new(data, offset, averaged)
        if offset is not None:
            raise ValueError("offset belongs to new rows. Pass new_data as well.")
        if self._with_weightless is not None and not averaged:
            (frame, values, index), rows = self._with_weightless
            values = values | {key: value for key, value in self.values.items() if len(value) == 1}
            try:
                frame, values, index = self._like_fitted((frame, values, index), rows)
                self.assemble(frame, values)  # This refuses rows that have no design.
                return frame, values, index
            except ValueError as error:
                report(
                    "left out",
                    f"The rows {self._set_aside} are left out, because not all of them can be predicted. {error}",
                )
        return self.frame, self.values | ({} if self.weights is None else {"weights": self.weights}), self.index

    def _like_fitted(self, table: Table, rows: np.ndarray) -> Table:
        """Return some rows with their columns in the fit's types."""
        frame, values, index = table
        names = dict.fromkeys(self.covariate_names)
        names |= dict.fromkeys(name for key in self.values for name in _names(self._extras[key]) if name in frame)
        missing = {name: frame[name].isna().to_numpy() for name in names}
        missing |= {
            key: np.isnan(value) for key, value in values.items() if key != "cluster" and len(value) == len(rows)
        }
        frames.without_gaps(missing, rows, "Fill or drop those rows to predict.")
        # A group's label may be new or missing, and is left as it is.
        labels = frame[[name for name in self._group_columns if name in frame and name not in names]]
        frame, values, index = _take((frame[list(names)], values, index), rows, set())
        frame = frame.assign(**{name: frames.like_fitted(frame[name], self.frame[name]) for name in frame})
        frame = frame.join(frames.take_rows(labels, rows)) if len(labels.columns) else frame
        return frame, values, index

    def _read_new(self, data: Any, offset: Any, averaged: bool) -> Table:
        data = frames.snapshot(data)
        extras = {key: self._extras[key] for key in self.values}
        for key, value in self.values.items():
            if len(value) > 1 and not _names(extras[key]) and not (key == "offset" and offset is not None):
                remedy = "Pass the new rows' offset=, or name" if key == "offset" else "Name"
                raise DataError(
                    f"{key} was given as values for the fitted rows, so new rows have none. {remedy} a column in "
                    "Regression."
                )
        if offset is not None:
            extras["offset"] = offset
        weights = self._extras.get("weights")
        if averaged and isinstance(weights, str) and weights in frames.column_names(data):
            extras["weights"] = weights
        names = self.covariate_names + [name for value in extras.values() for name in _names(value)]
        names += [name for name in self._group_columns if name in frames.column_names(data)]
        levels = {name for name in self.frame if isinstance(self.frame[name].dtype, pd.CategoricalDtype)}
        remedies = {
            name: f"New rows need it as their {key}. Add it{', or pass offset=' * (key == 'offset')}."
            for key, value in extras.items()
            for name in _names(value)
        }
        frame = frames.read_columns(data, names, self._labels | levels, remedies)
        values = {key: self._extra(key, value, frame) for key, value in extras.items()}
        if "weights" in values:
            check_weights(values["weights"], len(frame))
        return self._like_fitted((frame, values, _index_of(data, len(frame))), _weighted(values, len(frame)))


def _index_of(data: Any, rows: int) -> pd.Index:
    return data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(rows)
