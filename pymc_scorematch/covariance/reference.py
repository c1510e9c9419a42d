"""The distribution of an estimate over its standard error: Student's t, which at infinite df is the normal."""

from typing import Any

import numpy as np
from scipy import special


def quantile(df: float, probability: float) -> float:
    return float(special.ndtri(probability) if np.isinf(df) else special.stdtrit(df, probability))


def tail(df: float, statistic: Any) -> Any:
    """Return the chance of exceeding a statistic's absolute value."""
    return special.ndtr(-np.abs(statistic)) if np.isinf(df) else special.stdtr(df, -np.abs(statistic))


def describe_reference(df: float) -> str:
    """Return what a table's note on its intervals adds."""
    return "" if np.isinf(df) else f", t on {df:g} degrees of freedom"
