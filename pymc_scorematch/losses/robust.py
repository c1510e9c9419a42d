"""Score matching for continuous responses that gives up on rows far from the others."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.losses.continuous import ContinuousLoss

# The window's sd, in spreads. At 4, a few responses 10 sd away still break the fit.
_WIDTH = 3.0


@dataclass(frozen=True, repr=False)
class RobustLoss(ContinuousLoss):
    r"""`ContinuousLoss` with its weight h multiplied by :math:`\exp(-r^2 / 18)`.

    r is the response's distance from its row's centre, in units of its row's spread. For several responses
    it is the Mahalanobis distance under `correlation`, since each response enters the others' scores.

    The centres and log spreads, the `window`, are data like the response. A chosen loss holds none: each
    term finds its own with a `Pilot`, and lends it to the loss through `within`.
    """

    correlation: Any = None
    window: Any = field(default=None, compare=False)
    # What `shape_at` returns, for a kernel that takes it as data.
    shape: Any = field(default=None, compare=False)

    def __repr__(self) -> str:
        return super().__repr__().replace("Continuous", "Robust", 1)

    def residuals(self, y: Any) -> tuple[Any, Any]:
        """Return the responses' distances from their centres in spreads, and those spreads."""
        if self.window is None:
            raise ValueError('loss="robust" has no centres here. Pass it to score_matching or to pointwise_loss.')
        spread = _library(self.window, y).exp(self.window[:, 1])
        return (y - self.window[:, 0]) / spread, spread

    def drawn_in(self, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the responses with the outliers moved to the window's edge, for first guesses."""
        r, spread = self.residuals(y)
        edge = self.window[:, 0] + np.sign(r) * 2 * _WIDTH * spread
        return np.where((np.abs(r) > 2 * _WIDTH) & (lower < edge) & (edge < upper), edge, y)

    def shape_at(self, y: Any) -> tuple[Any, Any]:
        """Return the window's height and the slope of its log, each shaped like y."""
        r, spread = self.residuals(y)
        pull = r if y.ndim == 1 else r @ np.linalg.inv(self.correlation)
        squares = r * pull if y.ndim == 1 else (r * pull).sum(axis=1, keepdims=True)
        # A score shrinks as its row's spread grows, so the narrowest rows would otherwise decide the fit.
        balance = spread**0 if self.scale is None else (spread / np.asarray(self.scale)) ** 2
        return balance * _library(r).exp(-squares / (2 * _WIDTH**2)), -pull / (_WIDTH**2 * spread)

    def _weights(self, density: BaseDensity, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        (h, dh), (height, slope) = super()._weights(density, y), self.shape or self.shape_at(y)
        return height * h, height * (dh + h * slope)


def _library(*values: Any) -> Any:
    return pt if any(isinstance(value, Variable) for value in values) else np


def within(loss: Any, window: Any) -> Any:
    """Return a robust loss with a window or with none, and any other loss as it is."""
    return replace(loss, window=window) if isinstance(loss, RobustLoss) else loss


def window_of(loss: Any) -> Any:
    """Return the window that a loss has been lent, if any."""
    return loss.window if isinstance(loss, RobustLoss) else None
