"""Counts whose zeros have a model of their own: the densities and their law."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import CountDensity
from pymc_scorematch.errors import DataError, describe_rows
from pymc_scorematch.laws.base import DiscreteLaw


class ZeroMixture(DiscreteLaw):
    """A zero with probability expit(logit), and otherwise a draw from `counts`; `logit` has shape (rows,)."""

    def __init__(self, logit: np.ndarray, counts: DiscreteLaw) -> None:
        if np.isnan(logit).any():
            raise ValueError(f"The chance of a zero is missing in {describe_rows(np.isnan(logit))}.")
        self.rows, self._counts = len(logit), counts
        self._zero, self._rest = special.expit(logit), special.expit(-logit)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._counts.moments()
        return self._rest * mean, self._rest * (variance + self._zero * mean**2)

    def _draw(self, rng: np.random.Generator, row: np.ndarray) -> np.ndarray:
        return np.where(rng.random(len(row)) < self._zero[row], 0.0, self._counts._draw(rng, row))

    def _cdf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._zero[row] * (y >= 0) + self._rest[row] * self._counts._cdf(y, row)

    def _pmf(self, y: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self._zero[row] * (y == 0) + self._rest[row] * self._counts._pmf(y, row)


class ZeroModel(BaseDensity):
    """A zero with probability expit(logit_p), and otherwise a count from `counts`."""

    default_loss = "efficient"

    def __init__(self, base: BaseDensity, logit_p: Any) -> None:
        if not isinstance(base, CountDensity):
            raise TypeError(
                f"{type(self).__name__} needs the normaliser of the counts, so it takes a built-in density of one "
                f"count or another subclass of CountDensity; got {type(base).__name__}."
            )
        if not base.has_normaliser:
            raise ValueError(f"{base.without_normaliser()} {type(self).__name__} needs it: leave out the zero model.")
        lower, upper = base.box.limits()
        if lower.any() or not upper.all():
            raise DataError("A model for the zeros needs both zeros and other counts: lower must be 0, upper above it.")
        super().__init__([*base.params, as_tensor(logit_p, "logit_p")], base.support)
        # Only the kind of the base is kept, so that a copy with other tensors holds no stale graph.
        self._kind = base.with_tensors([*np.zeros(len(base.params)), 0.0, np.inf])
        vars(self)["signature"] = {**base.signature, "logit_p": 0}

    def __repr__(self) -> str:
        return f"{type(self).__name__} {self._from(0.0)!r}"

    @property
    def edge_advice(self) -> str | None:  # type: ignore[override]
        return self._kind.edge_advice

    @property
    def is_regular(self) -> bool:  # type: ignore[override]
        return self._kind.is_regular

    def _from(self, lower: float) -> CountDensity:
        return self._kind.with_tensors([*self.params[:-1], lower, self.box.upper])

    @property
    def positives(self) -> CountDensity:
        """The density of a count, given that it is not 0."""
        return self._from(1.0)

    @property
    @abstractmethod
    def counts(self) -> CountDensity:
        """The density of the counts that `logit_p` does not turn to 0."""

    @abstractmethod
    def zero_log_odds(self) -> TensorVariable:
        """Return log P(Y = 0) - log P(Y > 0)."""

    def logp(self, y: TensorVariable) -> TensorVariable:
        positives = self.positives
        return pt.switch(pt.eq(y, 0), self.zero_log_odds() + positives.log_normaliser(), positives.logp(y))

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        # What a zero gains over the base.
        gain = self.zero_log_odds() + self.counts.over_zero(self.positives.log_normaliser())
        moves = pt.cast(pt.eq(y + step, 0), "float64") - pt.eq(y, 0)
        return self.counts.log_ratio(y, step, inside) + moves * gain

    def log_normaliser(self) -> TensorVariable:
        return self.positives.log_normaliser() + pt.softplus(self.zero_log_odds())

    def mean(self) -> Any:
        return special.expit(-self._values()[-1]) * self.counts.mean()

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> ZeroMixture:
        counts = self.counts
        return ZeroMixture(np.broadcast_to(self._values()[-1], shape), counts._law(shape, *counts.box.limits(shape)))


class ZeroInflated(ZeroModel):
    r"""Counts with extra zeros: :math:`P(y) = \pi 1\{y = 0\} + (1 - \pi) P_\text{base}(y)`.

    Parameters
    ----------
    base : density of one count, such as MeanCMP
        The counts, with ``lower=0``.
    logit_p : tensor or array, shape () or (n,)
        The logit of :math:`\pi`, the chance of an extra zero. PyMC's `psi` is :math:`1 - \pi`.
    """

    @property
    def counts(self) -> CountDensity:
        return self._from(0.0)

    def zero_log_odds(self) -> TensorVariable:
        # With 1 / Z the base's chance of a zero, the odds are (1 + Z pi / (1 - pi)) / (Z - 1).
        log_rest = self.counts.over_zero(self.positives.log_normaliser())
        return pt.softplus(self.params[-1] + pt.softplus(log_rest)) - log_rest


class Hurdle(ZeroModel):
    r"""Counts behind a hurdle: :math:`P(0) = \pi`, and :math:`P(y) = (1 - \pi) P_\text{base}(y \mid y > 0)` above it.

    Parameters
    ----------
    base : density of one count, such as MeanCMP
        The counts before their zeros are cut off, with ``lower=0``.
    logit_p : tensor or array, shape () or (n,)
        The logit of :math:`\pi`, the chance of any zero. PyMC's `psi` is :math:`1 - \pi`.
    """

    @property
    def counts(self) -> CountDensity:
        return self.positives

    def zero_log_odds(self) -> TensorVariable:
        return self.params[-1]
