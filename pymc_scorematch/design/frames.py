"""Read columns from pandas and polars frames, and refuse the ones that would be misread."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from copy import copy
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.dependencies import is_polars_dataframe, is_polars_series
from pandas.api.types import is_list_like

from pymc_scorematch.arrays import LARGEST_COUNT, as_floats, as_labels
from pymc_scorematch.errors import DataError, describe_rows, listing, report, suggestion

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)
# The name that marks the levels of a column of text, which is held as a categorical for speed.
_TEXT = "text"
_MANY_ROWS = 20_000
_NUMBER_LIKE = re.compile(r"[-+\u2212(<>]?[$\u20ac\u00a3]?[-+]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%$\u20ac\u00a3)]?")
# Text is taken for misread numbers if the first share of its levels look like numbers, or the second of its rows.
_NUMERIC_LEVELS, _NUMERIC_ROWS = 0.5, 0.8
# A column with more levels than this, and than this share of its rows, is more likely an identifier than a factor.
_MANY_LEVELS, _LEVELS_PER_ROW = 100, 0.25


def column_names(data: Any) -> list[str]:
    """List the columns of a pandas frame, a polars frame or a dict of arrays."""
    if not (isinstance(data, Mapping | pd.DataFrame | nw.DataFrame) or is_polars_dataframe(data)):
        raise TypeError(f"data must be a pandas or polars DataFrame, or a dict of columns; got {type(data).__name__}.")
    return [name for name in (data if isinstance(data, Mapping) else data.columns) if isinstance(name, str)]


def _unknown_column(name: str, known: list[str], remedy: str | None) -> DataError:
    """Say how the file was probably misread, or else offer a near name and the caller's `remedy`."""
    separator = re.search("[;\t,|]", known[0]) if len(known) == 1 else None
    padded = [other for other in known if other.strip() == name]
    # In place of a header, read_csv has then met a title or a row of data.
    untitled = [other for other in known if other.startswith("Unnamed: ") or _NUMBER_LIKE.fullmatch(other)]
    if separator:
        hint = (
            f"Its only column is {known[0]!r}, so the file was probably read with the wrong separator. Pass "
            f"sep={separator[0]!r} to read_csv."
        )
    elif padded:
        hint = (
            f"Its column {padded[0]!r} has spaces around its name. Pass skipinitialspace=True to read_csv if they "
            "follow each separator, or else use data.rename(columns=str.strip)."
        )
    elif 2 * len(untitled) >= len(known) or (len(known) == 1 and not known[0].isidentifier()):
        hint = (
            f"Its columns are {listing(map(repr, known))}. If the header is not the file's first row, pass skiprows= "
            "or names= to read_csv."
        )
    else:
        if not remedy and not all(other.isidentifier() for other in known):
            remedy = "In a formula, write a name with spaces or signs in `backticks`."
        hint = f"{suggestion(name, known)} {remedy or ''}".rstrip()
    return DataError(f"The data have no column {name!r}. {hint}")


def warn_if_shifted(data: Any) -> None:
    """Warn of the frame that read_csv makes when the rows end in a separator and the header does not.

    Its first column has become the index, and each name has gone to the next column's values.
    """
    if not isinstance(data, pd.DataFrame) or any(data.index.names) or str(data.columns[-1]).startswith("Unnamed: "):
        return
    could_number_rows = data.index.dtype.kind in "iu" and data.index.is_unique
    if not could_number_rows and data.iloc[:, -1].isna().all():
        report(
            "misread file",
            f"The last column, {data.columns[-1]!r}, is empty and the index holds values. If the file's rows end in a "
            "separator that its header lacks, every column has the wrong name: pass index_col=False to read_csv.",
        )


def copied(value: Any) -> Any:
    """Return an argument that later edits to the caller's array, Series or list do not reach."""
    is_long = isinstance(value, pd.DataFrame) and value.size and len(value) > _MANY_ROWS
    if is_long and not (_COPIES_ON_WRITE or value.attrs):
        # The frame's own method also merges the columns, which copies each twice more.
        columns = pd.concat([column.copy() for _, column in value.items()], axis=1, copy=False)
        return columns.set_axis(value.columns, axis=1, copy=False)
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy(deep=not _COPIES_ON_WRITE)
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        return [copied(item) for item in value] if isinstance(value, list) else value
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        return value.copy()
    return copy(value) if isinstance(value, list) or hasattr(value, "clone") else value


def snapshot(data: Any) -> Any:
    """Return the data as they are now. A dict's single values are repeated for each row."""
    column_names(data)
    if not isinstance(data, Mapping):
        return copied(data)
    rows = max((len(column) for column in data.values() if is_list_like(column)), default=1)
    return {name: copied(column) if is_list_like(column) else [column] * rows for name, column in data.items()}


def _from_polars(column: Any) -> pd.Series:
    """Convert without `to_pandas`, which needs pyarrow and turns whole numbers with gaps into floats."""
    kind = str(column.dtype)
    if kind.startswith("Enum"):
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, column.dtype.categories.to_list(), ordered=True))
    if kind.endswith("128"):
        return _from_list(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()))
    return pd.Series(column.to_numpy())


def _from_list(items: Any) -> pd.Series:
    column = pd.Series(items)
    rounded = column.dtype.kind == "f" and (column.abs() >= LARGEST_COUNT).any()
    return pd.Series(items, dtype=object) if rounded else column


def as_series(column: Any) -> pd.Series:
    """Return any library's column by position, with its categories, and whole numbers whole despite gaps."""
    column = column.to_native() if isinstance(column, nw.Series) else column
    if is_polars_series(column):
        return _from_polars(column)
    if np.ma.isMaskedArray(column) and column.dtype.kind in "iub":
        return _from_list(as_labels(column).tolist())
    if isinstance(column, list | tuple):
        return _from_list(column)
    if isinstance(column, pd.Series) and isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
        return pd.Series(column.values, dtype=column.dtype, copy=False)
    column = pd.Series(column.to_pandas() if hasattr(column, "to_pandas") else column, copy=False)
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        return column.array.__arrow_array__().to_pandas()
    column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    return column.set_axis(pd.RangeIndex(len(column)), **({} if _COPIES_ON_WRITE else {"copy": False}))


def _raw_column(data: Any, name: str) -> pd.Series:
    column = data[name]
    shape = column.shape if hasattr(column, "shape") else (len(column), *np.shape(column[:1])[1:])
    if shape[1:] not in ((), (1,)):
        raise DataError(f"The name {name!r} belongs to several columns. Give each a name of its own.")
    return as_series(np.ravel(column) if shape[1:] else column)


def _check_text(name: str, levels: pd.Index, codes: np.ndarray) -> None:
    """Refuse numbers that were read as text, which would become one dummy column for each value."""
    texts = [str(level).strip() for level in levels[:2000]]
    numeric = np.array([_NUMBER_LIKE.fullmatch(text) is not None for text in texts])
    some = codes[:100_000]
    rows = numeric[some[(some >= 0) & (some < len(texts))]]
    if numeric.mean() > _NUMERIC_LEVELS or rows.sum() > _NUMERIC_ROWS * len(rows):
        odd = next((i for i, text in enumerate(texts) if not re.fullmatch(r"[-+]?\d*\.?\d+", text, re.ASCII)), 0)
        raise DataError(
            f"The column {name!r} holds numbers as text, such as {str(levels[odd])!r} in "
            f"{describe_rows(codes == odd)}. Convert it to numbers (see decimal=, thousands=, na_values= and "
            f"skiprows= of read_csv), or write C({name}) if the values are labels."
        )
    if len(levels) > max(_MANY_LEVELS, _LEVELS_PER_ROW * len(codes)):
        raise DataError(
            f"The column {name!r} holds {len(levels)} different texts, such as {texts[0]!r}, and would become as many "
            f"dummy columns. Convert it to numbers, or write C({name}) if that is what you want."
        )


def _warn_of_twins(name: str, levels: list[Any], codes: np.ndarray, is_label: bool) -> None:
    """Warn of two levels that are one word typed in two ways. Labels may be ids, in which case and signs count."""
    spellings: dict[str, str] = {}
    counts = np.bincount(codes + 1, minlength=len(levels) + 1)[1:]
    for index in np.argsort(-counts, kind="stable").tolist():
        level = levels[index]
        if not isinstance(level, str) or not level.strip():
            continue
        plain = " ".join(unicodedata.normalize("NFKC", level).split())
        twin = spellings.setdefault(plain if is_label else plain.casefold().rstrip(".,;"), level)
        if twin != level:
            look_alike = unicodedata.normalize("NFC", twin) == unicodedata.normalize("NFC", level)
            first, second = map(ascii if look_alike else repr, (twin, level))
            report(
                "similar labels",
                f"The column {name!r} has the levels {first} and {second}, which are fitted apart. If they are one, "
                f"merge them, as with data[{name!r}].replace({second}, {first}).",
            )
            return


def warn_if_rounded(labels: Any, what: str) -> None:
    """Warn of long ids that are held as floats, as they are after read_csv has met a gap among them."""
    if labels.dtype.kind == "f":
        values = np.asarray(labels, dtype=getattr(labels.dtype, "numpy_dtype", labels.dtype))
        if (np.spacing(np.abs(values[np.isfinite(values)])) > 1).any():
            report(
                "similar labels",
                f"{what} holds labels as floats too long to be exact, so different ones may have merged. Read it as "
                'text, or with dtype="Int64".',
            )


def _as_type(column: pd.Series, dtype: str) -> pd.Series:
    return column if column.dtype == dtype else column.astype(dtype)


def _clean(column: pd.Series, name: str, is_label: bool) -> pd.Series:
    """Return flags, whole numbers, float64 or a categorical. The first two are nullable if they have gaps."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    if column.dtype.kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    if column.dtype.kind in "iu":
        has_gaps = not isinstance(column.dtype, np.dtype) and column.hasnans
        known = (column.dropna() if has_gaps else column).to_numpy()
        largest = max(int(known.max(initial=0)), -int(known.min(initial=0)))
        if largest > LARGEST_COUNT and not is_label:
            raise DataError(
                f"The column {name!r} exceeds 2^53, the limit up to which whole numbers are held exactly. Rescale "
                f"it, or write C({name}) if the values are labels."
            )
        kind = "UInt64" if largest >= 2**63 and column.dtype.kind == "u" else "Int64"
        return _as_type(column, kind if has_gaps else kind.lower())
    if column.dtype.kind == "f":
        if is_label:
            warn_if_rounded(column, f"The column {name!r}")
        return _as_type(column, "float64")
    codes, levels = pd.factorize(column)
    if not is_label and any(isinstance(level, _TIMES) for level in levels[:2000]):
        raise DataError(
            f"The column {name!r} holds dates or times. Convert it to a number, such as years since a start."
        )
    if len(levels) and all(isinstance(level, bool | np.bool_) for level in levels):
        return pd.Series(pd.arrays.BooleanArray(np.asarray(levels, dtype=bool)[codes], codes < 0))
    if not len(levels) or not (is_label or any(isinstance(level, str) for level in levels)):
        return pd.Series(as_floats(column, f"The column {name!r}"))
    if not is_label:
        _check_text(name, levels, codes)
    items = levels.tolist()
    filled = (i for i, item in enumerate(items) if not isinstance(item, str) or item.strip())
    order = sorted(filled, key=lambda i: (isinstance(items[i], str), items[i]))
    _warn_of_twins(name, items, codes, is_label)
    ranks = np.full(len(items) + 1, -1, dtype=np.min_scalar_type(-2 - len(items)))
    ranks[order] = np.arange(len(order))
    return pd.Series(pd.Categorical.from_codes(ranks[codes], pd.Index([items[i] for i in order], name=_TEXT)))


def is_text(column: pd.Series) -> bool:
    """Say whether a column that has been read was text, and not a categorical of the user's."""
    return isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.name == _TEXT


def read_columns(data: Any, names: Iterable[str], labels: Collection[str], remedies: Mapping[str, str]) -> pd.DataFrame:
    """Return the named columns, by position.

    Those among `labels` may hold any text. `remedies` says what to do if one that an argument names is absent.
    """
    known, columns = column_names(data), {}
    for name in dict.fromkeys(names):
        if name not in known:
            raise _unknown_column(name, known, remedies.get(name))
        columns[name] = _clean(_raw_column(data, name), name, name in labels)
    rows = len(next(iter(data.values()), ())) if isinstance(data, Mapping) else len(data)
    if not rows:
        raise DataError("The data have no rows. Check any filter applied to them.")
    uneven = [name for name, column in columns.items() if len(column) != rows]
    if uneven:
        raise DataError(f"The columns {listing(map(repr, uneven))} differ in length from the others.")
    return pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)


def take_rows(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """Return some rows, by mask or by position, numbered from 0."""
    return frame.iloc[rows].reset_index(drop=True)


def settled(frame: pd.DataFrame, labels: Collection[str]) -> pd.DataFrame:
    """Give the columns of rows without gaps their plain types, and make labels whole that gaps had made floats."""
    types = {}
    for name, column in frame.items():
        if hasattr(column.dtype, "numpy_dtype"):
            types[name] = column.dtype.numpy_dtype
        elif name in labels and column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**63)).all():
            types[name] = np.int64
    return frame.astype(types) if types else frame


def used_levels(values: pd.Categorical) -> pd.Categorical:
    """Drop the levels that have no rows."""
    used = np.zeros(len(values.categories) + 1, dtype=bool)
    for start in range(0, len(values), _MANY_ROWS):
        used[values.codes[start : start + _MANY_ROWS]] = True
        if used[:-1].all():
            return values
    return values.remove_unused_categories()


def with_levels(values: Any, fitted: pd.CategoricalDtype, name: str) -> pd.Categorical:
    """Return values without gaps in the fitted levels, in their order."""
    values = pd.Categorical(values)
    position = {level: index for index, level in enumerate(fitted.categories)}
    codes = np.array([position.get(level, -1) for level in values.categories])[values.codes]
    if (codes < 0).any():
        raise DataError(
            f"The column {name!r} has a level that the fit has not seen: {values[codes < 0].tolist()[0]!r}. "
            "It has no coefficient. Drop those rows, or give them a known level."
        )
    return pd.Categorical.from_codes(codes, dtype=fitted)


def like_fitted(column: pd.Series, fitted: pd.Series) -> Any:
    """Return a column of new rows, without gaps, in the type that it had in the fit if that can hold it."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        return with_levels(column, fitted.dtype, str(column.name))
    values = np.asarray(column.tolist() if isinstance(column.dtype, pd.CategoricalDtype) else column)
    if values.dtype.kind not in "iub":
        values = as_floats(values, f"The column {column.name!r}, which held numbers in the fit,")
    with np.errstate(invalid="ignore"):
        same = values.astype(fitted.dtype)
    return same if (same == values).all() else values


def without_gaps(missing: Mapping[str, np.ndarray], among: np.ndarray, remedy: str | None) -> tuple[np.ndarray, str]:
    """Mark the rows `among` some that have no gaps, and say where the gaps are. Given a remedy, refuse them."""
    gaps = {name: mask.reshape(len(mask), -1).any(axis=1) & among for name, mask in missing.items() if mask.any()}
    gaps = {name: mask for name, mask in gaps.items() if mask.any()}
    if not gaps:
        return among, ""
    alike: dict[bytes, list[str]] = {}
    for name, mask in gaps.items():
        alike.setdefault(mask.tobytes(), []).append(name)
    where = "; ".join(f"{listing(map(repr, names))} in {describe_rows(gaps[names[0]])}" for names in alike.values())
    kept = among & ~np.any(list(gaps.values()), axis=0)
    if remedy is not None and kept.any():
        raise DataError(f"Values are missing: {where}. {remedy}")
    if not kept.any():
        raise DataError(
            f"Values are missing: {where}. No row is complete, so fill the columns that are mostly empty, or leave "
            "them out of the model."
        )
    return kept, where
