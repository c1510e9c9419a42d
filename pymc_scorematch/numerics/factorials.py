"""Differences of log factorials that keep their digits at any count.

Subtracting two values of log-gamma leaves 9 digits at a million and none at 10^15.
"""

from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import gammaln

BY_PRODUCT = 8
_TABLE = gammaln(np.arange(4098))


def log_gamma(x: np.ndarray) -> np.ndarray:
    """Look up small whole numbers, as counts are, which is quicker than SciPy and gives the same digits."""
    if 0 <= x.min(initial=0) <= x.max(initial=0) < len(_TABLE):
        whole = x.astype(int)
        if (whole == x).all():
            return _TABLE.take(whole)
    return gammaln(x)


def _stirling_remainder(x: Any) -> Any:
    r = 1 / (x * x)
    return (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / x


def stirling_difference(xp: ModuleType, x: Any, k: Any) -> Any:
    """Return log Gamma(x + k) - log Gamma(x), to 1e-13 when both arguments exceed 8."""
    leading = (x - 0.5) * xp.log1p(k / x) + k * (xp.log(x + k) - 1)
    return leading + (_stirling_remainder(x + k) - _stirling_remainder(x))


def log_factorial_ratio(y: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Return log y! - log base! for arrays of counts, which need not be whole."""
    if max(y.max(initial=0), base.max(initial=0)) + 1 < len(_TABLE):
        return log_gamma(y + 1) - log_gamma(base + 1)
    large = np.minimum(y, base) > BY_PRODUCT
    return np.where(large, stirling_difference(np, base + 1, y - base), gammaln(y + 1) - gammaln(base + 1))
