"""Turn whatever a user passes into float64 arrays or tensors, losing nothing on the way."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.errors import DataError, check_choice, describe_rows
from pymc_scorematch.symbolic.structure import unlabelled

LARGEST_COUNT = 2.0**53
MOST_PARAMETERS = 5000
# Sizes that a subtraction leaves lie this far below the smallest true one.
_GAP = 1e4


def residue(sizes: np.ndarray, most: float) -> float:
    """Return what arithmetic has left of the zeros among some sizes, as 1 - 0.7 - 0.3 leaves 6e-17.

    That is the largest size under `most` which the next exceeds 10,000 times. Sizes that tail off have no such gap.
    """
    small = np.unique(sizes[sizes < most])
    following = np.append(small, sizes.min(where=sizes >= most, initial=np.inf))[1:]
    return float(small[following > _GAP * small].max(initial=0))


def as_floats(values: Any, what: str) -> np.ndarray:
    """Return a float64 array in which every kind of missing value is NaN."""
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data, what))
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"The rows of {what} differ in length. Pass a rectangular array.") from error
    if array.dtype.kind in "OUST":
        array = _numbers_from_objects(array.astype(object), what)
    if array.dtype.kind not in "fiub":
        raise DataError(f"{what} must hold real numbers, but its type is {array.dtype}. Convert it to numbers.")
    if array.dtype.kind in "iu" and array.size and array.max() > int(LARGEST_COUNT):
        raise DataError(
            f"{what} exceeds 2^53 in {describe_rows(array > int(LARGEST_COUNT))}, the limit up to which whole numbers "
            "are held exactly. Rescale it and use a continuous density."
        )
    return array.astype(np.float64, copy=False)


def _numbers_from_objects(array: np.ndarray, what: str) -> np.ndarray:
    text = np.array([isinstance(item, str | bytes) for item in array.flat], dtype=bool).reshape(array.shape)
    if text.any():
        raise DataError(
            f"{what} holds text such as {array[text][0]!r} in {describe_rows(text)}. Convert it to numbers."
        )
    try:
        return np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be an array of numbers: {error}.") from error


def as_labels(values: Any) -> np.ndarray:
    """Return labels of any type as an array in which `pd.isna` finds every missing one."""
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def check_finite(values: np.ndarray, what: str) -> None:
    """Refuse missing and infinite entries, naming the rows."""
    finite = np.isfinite(values)
    if not finite.all():
        raise DataError(f"{what} is missing or infinite in {describe_rows(~finite)}. Drop or fill those rows.")


def check_weights(weights: np.ndarray, rows: int) -> None:
    """Refuse anything but one non-negative frequency for each row."""
    if weights.shape != (rows,):
        raise DataError(f"weights has shape {weights.shape}; give one number for each of the {rows} rows.")
    check_finite(weights, "weights")
    if (weights < 0).any():
        raise DataError(f"weights is negative in {describe_rows(weights < 0)}. Weights count repeated rows.")
    if not weights.any():
        raise DataError("Every weight is zero, so there is nothing to fit. Weights count repeated rows.")


def check_weight_type(weight_type: str | None, weights: Any) -> None:
    """Refuse an unknown type of weights, and sampling weights that were not given."""
    check_choice("weight_type", weight_type, [None, "frequency", "sampling"])
    if weight_type == "sampling" and weights is None:
        raise ValueError('weight_type="sampling" says what weights= means, but no weights were given. Pass them.')


def averaging_one(weights: Any) -> Any:
    """Rescale sampling weights, an array or a tensor, so that they add up to the number of rows that have any."""
    return weights * ((weights > 0).sum() / weights.sum())


def as_tensor(values: Any, what: str) -> TensorVariable:
    """Return a float64 tensor: PyTensor's own conversion would narrow 0.5 to float32 and 3 to int8."""
    if isinstance(values, list | tuple) and any(isinstance(item, Variable) for item in values):
        values = pt.stack([as_tensor(item, what) for item in values])
    if isinstance(values, Variable):
        return pt.cast(unlabelled(values), "float64")
    array = as_floats(values, what).copy()
    return _float_type(array.shape).make_constant(array)


@lru_cache
def _float_type(shape: tuple[int, ...]) -> pt.TensorType:
    return pt.TensorType("float64", shape)


def check_size(parameters: int) -> None:
    """Refuse a model whose dense covariance would not fit."""
    if parameters > MOST_PARAMETERS:
        raise DataError(
            f"The model has {parameters:,} free parameters, and the limit for a dense covariance is "
            f"{MOST_PARAMETERS:,} parameters. Use fewer, for instance by merging the levels of a factor."
        )
