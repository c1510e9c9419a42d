"""A transform for bounded variables that leaves the bulk of their posterior straight.

The intercept and nu lie on a thin straight ridge. A log transform of nu would bend it, and NUTS would need
several times as many steps.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable


class SoftBounds(Transform):
    """x = lower + scale (softplus(v) - softplus(v - width)), with width = (upper - lower) / scale.

    It is linear except within a few `scale` of a bound. Where only the upper bound is finite, it is mirrored.
    """

    name = "soft"
    ndim_supp = 0

    def __init__(self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> None:
        self._origin, self._scale = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(lower), -scale, scale)
        self.bounds = lower, upper
        width = (upper - lower) / scale
        self._width = None if np.isinf(width).all() else np.minimum(width, 1e30)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        distance = pt.softplus(value) - (0 if self._width is None else pt.softplus(value - self._width))
        return pt.cast(self._origin + self._scale * distance, value.dtype)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        distance = (value - self._origin) / self._scale
        far = 0 if self._width is None else pt.log1mexp(distance - self._width)
        return pt.cast(distance + pt.log1mexp(-distance) - far, value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        far = 0 if self._width is None else np.log(-np.expm1(-self._width)) - pt.softplus(value - self._width)
        return np.log(np.abs(self._scale)) - pt.softplus(-value) + far
