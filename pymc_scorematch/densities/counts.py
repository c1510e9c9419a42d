"""What the densities of one count share. A new count family subclasses one of these."""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import mul
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError
from pymc_scorematch.laws.base import DiscreteLaw
from pymc_scorematch.laws.table import tabulate
from pymc_scorematch.numerics.factorials import BY_PRODUCT, stirling_difference
from pymc_scorematch.supports.box import Integers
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


class CountDensity(BaseDensity):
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

    def __getstate__(self) -> dict[str, Any]:
        # Graphs that the steps of a loss share are cached, and a copy may be given other parameters.
        kind = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), cached_property)}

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

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> DiscreteLaw:
        return tabulate(self.numeric_logp(None), lower, upper)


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
