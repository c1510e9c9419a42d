"""A subsample of rows that depends neither on their order nor on whether repeated rows were tabulated.

Losses choose their scales on it, so a subsample by position would let the order of the rows move the estimates.
"""

import numpy as np


def _key(values: np.ndarray) -> np.ndarray:
    """Return one number for each row, which differs between rows that do."""
    columns = values.reshape(len(values), -1).T
    # A matrix product may round a row differently in another position.
    return sum((column / np.sqrt(place + np.pi) for place, column in enumerate(columns)), np.zeros(len(values)))


def systematic_sample(
    y: np.ndarray, covariates: np.ndarray, weights: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` rows, evenly spaced in weight once sorted by their values, and the weight of each."""
    total = weights.sum()
    if max(total, np.count_nonzero(weights)) <= most:
        rows = np.flatnonzero(weights)
        return rows, weights[rows]
    order = np.lexsort([_key(covariates), _key(y)])
    places = np.searchsorted(np.cumsum(weights[order]), (np.arange(most) + 0.5) * (total / most))
    places, times = np.unique(places, return_counts=True)
    return order[places], times * (total / most)
