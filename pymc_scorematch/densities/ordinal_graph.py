"""Several binary or ordinal items that depend on each other."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_floats, as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.pairwise import as_coupling, pull
from pymc_scorematch.errors import DataError
from pymc_scorematch.graphs.probing import Probe, is_probeable
from pymc_scorematch.laws.base import Law
from pymc_scorematch.laws.ordinal import MOST_STATES, OrdinalTable, ordinal_law
from pymc_scorematch.supports import Integers


class OrdinalNode(BaseDensity):
    """One item of an `OrdinalGraph` given the others, known only at its own level and `steps` away from it.

    The other items act through `field`. Each of `gaps` is the threshold at that step less the item's own.
    """

    signature: ClassVar = {"field": 0}

    def __init__(self, steps: Sequence[int], field: TensorVariable, *gaps: TensorVariable) -> None:
        super().__init__([field, *gaps], Integers())
        object.__setattr__(self, "_steps", tuple(steps))

    _steps: tuple[int, ...]

    def logp(self, y: TensorVariable) -> TensorVariable:
        raise NotImplementedError("A node has only the ratios to its neighbours.")

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        field, *gaps = self.params
        return step * field + gaps[self._steps.index(step)] if step in self._steps else step * field


def _items_and_levels(threshold: TensorVariable) -> tuple[int, int]:
    shape = threshold.type.shape
    if None in shape[-2:] and is_probeable([threshold]):
        shape = Probe([threshold])()[0].shape
    if len(shape) not in (2, 3) or None in shape[-2:] or shape[-1] < 2:
        raise DataError(
            f"threshold has shape {shape}; it must be (d, levels) or (n, d, levels), with a column for the lowest "
            "level too. For binary items stack a column of zeros and one of log odds."
        )
    return shape[-2:]


class OrdinalGraph(BaseDensity):
    r"""Binary or ordinal items joined by pairwise interactions. With two levels it is the Ising model.

    .. math:: \log p(y) = \sum_j \tau_{j, y_j} + \sum_{j<k} \theta_{jk}\, y_j y_k

    Parameters
    ----------
    threshold : tensor or array, shape (d, levels) or (n, d, levels)
        Only the differences within an item matter, so hold the first column at 0. An entry of ``-inf`` is a
        level that never occurs.
    interaction : tensor or array, shape (d, d) or (n, d, d)
        Only the entries above the diagonal are read. Each is the log odds ratio of adjacent levels of two
        items given the rest, and a zero makes them independent given the rest.
    lower : int or array of shape (d,)
        Each item's lowest value. The formula counts :math:`y_j` from it.
    upper : int or array of shape (d,), optional
        Each item's highest value, if some have fewer levels than `threshold` has columns.
    """

    signature: ClassVar = {"interaction": 1}
    multivariate = True

    def __init__(self, threshold: Any, interaction: Any, lower: Any = 0, upper: Any = None) -> None:
        threshold, coupling = as_tensor(threshold, "threshold"), as_coupling(interaction)
        items, levels = _items_and_levels(threshold)
        lower = as_floats(lower, "lower")
        upper = lower + levels - 1 if upper is None else as_floats(upper, "upper")
        if any(bound.shape not in ((), (items,)) for bound in (lower, upper)):
            raise DataError(f"lower and upper must each be a number, or one for each of the {items} items.")
        if not (upper - lower < levels).all():
            raise DataError(f"threshold has {levels} columns, too few for the levels from lower to upper.")
        super().__init__([coupling, threshold], Integers(lower, upper))
        object.__setattr__(self, "_size", (items, levels))

    _size: tuple[int, int]

    def bind(self, dimension: int | None) -> BaseDensity:
        if dimension not in (None, self._size[0]):
            raise DataError(f"threshold describes {self._size[0]} items, but observed has {dimension} columns.")
        return super().bind(dimension)

    def _thresholds_at(self, level: TensorVariable) -> TensorVariable:
        """Return each item's threshold at some levels, flattened. A level out of range reads the nearest."""
        threshold, (items, levels) = self.params[1], self._size
        index = pt.clip(level, 0, levels - 1).astype("int64") + levels * np.arange(items)
        if threshold.ndim == 3 and threshold.type.shape[0] != 1:
            index = index + items * levels * pt.arange(threshold.shape[0])[:, None]
        return threshold.ravel()[index.ravel()]

    def logp(self, y: TensorVariable) -> TensorVariable:
        level = y - self.support.lower
        # Each pair appears in the fields of both of its members.
        own = self._thresholds_at(level).reshape((-1, self._size[0]))
        return (own + level * pull(level, self.params[0]) / 2).sum(axis=1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        level = y - self.support.lower
        gap = self._thresholds_at(pt.switch(inside, level + step, level)) - self._thresholds_at(level)
        return gap.reshape((-1, self._size[0])) + step * pull(level, self.params[0])

    def response_shape(self) -> tuple[tuple[int, ...], int | None]:
        coupling, threshold = self._values()
        counts = {len(value) for value in (coupling, threshold) if value.ndim == 3}
        if coupling.shape[-1] != self._size[0] or len(counts - {1}) > 1:
            raise DataError(
                f"threshold of shape {threshold.shape} and interaction of shape {coupling.shape} do not describe "
                "the same rows and items."
            )
        return (max(counts),) if counts else (), self._size[0]

    def mean(self) -> np.ndarray:
        """Return each item's mean, of shape (d,) or (n, d), for numeric parameters and up to 65,536 states."""
        if not isinstance(law := self.law(), OrdinalTable):
            raise ValueError(f"Exact means need at most {MOST_STATES:,} states. Average draws from simulate instead.")
        return law.means().reshape(*self.response_shape()[0], -1)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> Law:
        coupling, threshold = (value.reshape(-1, *value.shape[-2:]) for value in self._values())
        threshold = np.where(np.arange(self._size[1]) <= (upper - lower)[0, :, None], threshold, -np.inf)
        if not (np.isfinite(coupling).all() and np.isfinite(threshold.max(axis=2)).all()):
            raise ValueError("OrdinalGraph is no distribution here: it needs finite parameters.")
        return ordinal_law(threshold, coupling, lower[0])
