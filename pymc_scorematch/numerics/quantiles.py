"""Quantiles of weighted values, which are the same for a table of frequencies as for its rows."""

import numpy as np

# A level that a sum of weights meets exactly must not depend on that sum's last digit.
_MARGIN = 1e-9


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the least values at which the share of the weight reaches each level."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below, below[-1] * (levels - _MARGIN))]]


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the middle value, or the mean of two that split the weight equally."""
    return float(weighted_quantiles(values, weights, np.array([0.5, 0.5 + 2 * _MARGIN])).mean())
