"""What the densities of one count share, and the models of their zeros. A new count family subclasses one of these."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError, describe_rows
from pymc_scorematch.laws.base import DiscreteLaw
from pymc_scorematch.numerics.factorials import BY_PRODUCT, stirling_difference
from pymc_scorematch.supports.box import Integers
from pymc_scorematch.symbolic.derivatives import Transient
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.structure import unknowns

# Beyond these a mean nears 2^53, and a dispersion leaves no digit in a log mass.
LARGEST_LOG_MEAN, LARGEST_DISPERSION = 36, 1e12


def log_rising(y: TensorVariable, step: int) -> TensorVariable:
    """Return log (y + step)! - log y! as a graph whose size does not grow with the step."""
    head = pt.log(reduce(mul, [y + np.float64(i + 1) for i in range(min(step, BY_PRODUCT))]))
    if step <= BY_PRODUCT:
        return head
    return head + stirling_difference(pt, y + (BY_PRODUCT + 1), np.float64(step - BY_PRODUCT))


def cmp_log_ratio(log_lam: TensorVariable, nu: TensorVariable, y: TensorVariable, step: int) -> TensorVariable:
    """Return log p(y + step) - log p(y), which is finite even where y + step is negative."""
    if step > 0:
        return step * log_lam - nu * log_rising(y, step)
    return step * log_lam + nu * log_rising(pt.maximum(y + step, 0), -step)


class CountDensity(Transient, BaseDensity):
    """One count. A subclass writes `signature` and `logp`, and its law is then found by sums.

    A model of the zeros, and the likelihood, also need `log_total`, or `log_normaliser` for any bounds.
    """

    default_loss: ClassVar[str | None] = "efficient"
    # Promises that logp(0) = 0, which saves evaluating it.
    unit_mass_at_zero: ClassVar[bool] = False

    def __init__(self, params: Sequence[Any], lower: Any, upper: Any) -> None:
        support = Integers(0 if lower is None else lower, upper)
        if (support.limits()[0] < 0).any():
            raise DataError(f"{type(self).__name__} has no negative counts, so lower must be 0 or more.")
        super().__init__([as_tensor(value, name) for name, value in zip(self.signature, params, strict=True)], support)

    def log_total(self) -> TensorVariable | None:
        """Return the log of the sum of exp(logp) over all counts from 0 on, if it has a closed form."""
        return None

    def over_zero(self, log_mass: TensorVariable) -> TensorVariable:
        """Return the log of a mass divided by that of a zero."""
        return log_mass if self.unit_mass_at_zero else log_mass - self.logp(pt.zeros_like(log_mass))

    @property
    def has_normaliser(self) -> bool:
        if type(self).log_normaliser is not CountDensity.log_normaliser:
            return True
        if self.log_total() is None:
            return False
        if unknowns(self.box.tensors):
            return True
        lower, upper = self.box.limits()
        return bool((lower <= 1).all() and np.isinf(upper).all())

    def log_normaliser(self) -> TensorVariable:
        total = self.log_total()
        if total is None or not self.has_normaliser:
            raise ValueError(f'{self.without_normaliser()} Use loss="efficient", which needs none.')
        lower, upper = self.box.tensors
        positives = total + pt.log(-pt.expm1(-self.over_zero(total)))
        # Symbolic bounds could not be checked, and must not give a wrong number.
        unknown = pt.switch((lower > 1) | (upper < np.inf), np.nan, 0.0)
        return pt.switch(pt.eq(lower, 0), total, positives) + unknown

    def without_normaliser(self) -> str:
        """Say why there is no normaliser."""
        where = "at all" if self.log_total() is None else "with an upper bound, or a lower one above 1"
        return f"{type(self).__name__} has no normaliser {where}."


class MeanCounts(CountDensity):
    """Counts whose first parameter is the log of their mean before truncation. Any other is at least 0."""

    def mean(self) -> Any:
        log_mu, *others = self._values()
        lower, upper = self.box.limits()
        valid = (np.abs(log_mu) < LARGEST_LOG_MEAN).all() and all(
            ((value >= 0) & (value < LARGEST_DISPERSION)).all() for value in others
        )
        if not valid or (lower > 1).any() or np.isfinite(upper).any():
            return super().mean()
        if lower.any():
            total = self.log_total()
            if total is None:
                return super().mean()
            # Zeros add nothing to the mean, so cutting them off only divides it by the share of the rest.
            log_mu = log_mu + evaluate([total - self.log_normaliser()])[0]
        return np.exp(np.broadcast_to(log_mu, self.response_shape()[0]))[()]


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
        law = counts._law(shape, *counts.box.limits(shape))
        assert isinstance(law, DiscreteLaw)
        return ZeroMixture(np.broadcast_to(self._values()[-1], shape), law)


class ZeroInflated(ZeroModel):
    r"""Counts with extra zeros: :math:`P(y) = \pi 1\{y = 0\} + (1 - \pi) P_\text{base}(y)`.

    Parameters
    ----------
    base : density of one count, such as MeanCMP
        The counts, with ``lower=0``.
    logit_p : tensor or array, shape () or (n,)
        The logit of :math:`\pi`, the chance of an extra zero. PyMC's `psi` is :math:`1 - \pi`.

    References
    ----------
    Lambert (1992), "Zero-Inflated Poisson Regression, with an Application to Defects in Manufacturing",
    Technometrics 34.

    Examples
    --------
    >>> counts = pms.ZeroInflated(pms.Poisson(np.log(2)), logit_p=0)
    >>> print(counts.pmf(0).round(3), counts.mean().round(3))  # P(0) = 1/2 + exp(-2) / 2
    0.568 1.0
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

    References
    ----------
    Mullahy (1986), "Specification and Testing of Some Modified Count Data Models", Journal of Econometrics 33.

    Examples
    --------
    >>> counts = pms.Hurdle(pms.Poisson(np.log(2)), logit_p=0)
    >>> print(counts.pmf(0).round(3), counts.mean().round(3))  # the mean is 1 / (1 - exp(-2))
    0.5 1.157
    """

    @property
    def counts(self) -> CountDensity:
        return self.positives

    def zero_log_odds(self) -> TensorVariable:
        return self.params[-1]
