"""Weighted score matching for continuous responses (sections 3.1 and 5.1 of the paper)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable, graph_replace
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import check_choice
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.supports.base import Support
from pymc_scorematch.supports.box import Box
from pymc_scorematch.symbolic.derivatives import gradient, own_derivative


@dataclass(frozen=True, repr=False)
class ContinuousLoss(Loss):
    r"""Hyvarinen's loss, with a weight h that vanishes at the bounds.

    With :math:`s_j = \partial \log p / \partial y_j`, the loss is

    .. math:: \sum_j h_j s_j^2 + 2 h_j \, \partial s_j / \partial y_j + 2 s_j \, \partial h_j / \partial y_j.

    Parameters
    ----------
    weight : {"squared", "bounded"} or callable
        ``"squared"`` is that of Xu et al.: the squared distance to the bound, or between two bounds
        ``((y - lower) * (upper - y) / (upper - lower)) ** 2``. ``"bounded"`` has a factor
        ``1 - exp(-distance / scale)`` for each bound; it is more precise, but invalid where the score
        grows without limit at a bound. Both are 1 on the whole line. A function takes y and returns h in
        the same shape.
    scale : float or one float per coordinate, optional
        For ``"bounded"``. By default each coordinate's residual standard deviation.
    standardize : bool
        For ``"bounded"``: multiply each coordinate's h by its squared scale, so that the estimate does not
        depend on the units of one response against another.

    References
    ----------
    Hyvarinen (2005), "Estimation of Non-Normalized Statistical Models by Score Matching", JMLR 6.

    Yu, Drton and Shojaie (2019), "Generalized Score Matching for Non-Negative Data", JMLR 20.

    Xu, Scealy, Wood and Zou (2022), "Generalized Score Matching for Regression", arXiv:2203.09864.

    Examples
    --------
    Without bounds, a standard normal has the loss :math:`y^2 - 2`:

    >>> normal = pms.TruncatedNormal(0, 1, lower=None)
    >>> print(pms.pointwise_loss(normal, [0.0, 1.0, 3.0], pms.ContinuousLoss()).eval(mode="FAST_COMPILE"))
    [-2. -1.  7.]
    """

    weight: str | Callable[[TensorVariable], TensorVariable] = "squared"
    scale: Any = None
    standardize: bool = False
    discrete = False
    uses_score = True

    def __post_init__(self) -> None:
        if not callable(self.weight):
            check_choice("weight", self.weight, ["squared", "bounded"])
        if self.weight != "bounded" and (self.scale is not None or self.standardize):
            raise ValueError('scale and standardize belong to weight="bounded". Pass that, or leave them out.')
        if self.scale is not None and not isinstance(self.scale, Variable):
            scale = np.asarray(self.scale, dtype=float)
            if scale.ndim > 1 or not (np.isfinite(scale) & (scale > 0)).all():
                raise ValueError(f"scale must be a positive number, or one for each coordinate; got {self.scale!r}.")
            object.__setattr__(self, "scale", scale.item() if scale.size == 1 else tuple(scale.tolist()))

    def __repr__(self) -> str:
        weight = getattr(self.weight, "__name__", "<function>") if callable(self.weight) else repr(self.weight)
        scale = "" if self.scale is None else f", scale={self.scale!r}"
        return f"ContinuousLoss(weight={weight}{scale}{', standardize=True' if self.standardize else ''})"

    @property
    def is_separable(self) -> bool:
        return not self.has_user_function

    @property
    def has_user_function(self) -> bool:
        return callable(self.weight)

    def kernel_data(self, y: np.ndarray) -> list[Any]:
        return [self.scale or 1.0]

    def with_kernel_data(self, data: Sequence[TensorVariable]) -> Self:
        return replace(self, scale=data[0]) if self.weight == "bounded" else self

    @property
    def kernel_key(self) -> Self:
        return replace(self, scale=None)

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        # On the edge itself h s^2 could be 0 times infinity.
        y = density.support.off_the_edge(y)
        s, ds = density.score(y)
        h, dh = self._weights(density, y)
        rho = h * pt.sqr(s) + 2 * h * ds
        # On the whole line dh is 0, and PyMC 5 would rewrite 0 times a quotient without end.
        is_level = pt.get_underlying_scalar_constant_value(dh, raise_not_constant=False) == 0
        return rho if is_level else rho + 2 * s * dh

    def _weights(self, density: BaseDensity, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return h and its derivative in each response."""
        free = y.type()
        h = self.weight_at(free, density.support)
        is_elementwise = isinstance(density.support, Box) and not callable(self.weight)
        dh = gradient(h, free) if is_elementwise else own_derivative(h, free)
        h, dh = graph_replace([h, dh], {free: y}, strict=False)
        return h, dh

    def weight_at(self, y: TensorVariable, support: Support) -> TensorVariable:
        """Return h, shaped like y."""
        h = pt.ones_like(y)
        if callable(self.weight):
            return h * self.weight(y)
        if self.weight == "squared":
            return pt.sqr(support.smooth_distance(y))
        scale = as_tensor(self.scale, "scale")
        for present, distance in support.edge_distances(y):
            h = h * pt.switch(present, -pt.expm1(-distance / scale), 1.0)
        return h * pt.sqr(scale) if self.standardize else h
