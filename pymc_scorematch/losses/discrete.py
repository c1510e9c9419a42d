"""Generalized score matching for counts (section 3.2 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import check_choice
from pymc_scorematch.losses.base import Loss


@dataclass(frozen=True)
class DiscreteLoss(Loss):
    r"""A loss on the ratios of neighbouring probabilities.

    For each coordinate j and step k, with :math:`t(u) = 1 / (1 + u)`, let

    .. math:: a = t\big(p(y + k e_j) / p(y)\big), \qquad b = t\big(p(y) / p(y - k e_j)\big).

    A neighbour outside the support has probability 0, which gives a = 1 or b = 0. The loss is the
    sum over j and k of the rule below.

    Parameters
    ----------
    rule : {"brier", "log"}
        ``"brier"`` is the paper's :math:`a^2 + b^2 - 2a`: bounded, so outliers have a limited pull.
        ``"log"`` is :math:`-\log a - \log(1 - b)`: convex for exponential families, and more precise.
    steps : sequence of int
        The distances k at which neighbours are compared.
    """

    rule: str = "brier"
    steps: Sequence[int] = (1,)
    discrete = True

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, ["brier", "log"])
        steps = np.atleast_1d(self.steps)
        if not steps.size or steps.dtype.kind not in "iu" or steps.min() < 1 or len(set(steps)) < len(steps):
            raise ValueError(f"steps must be distinct whole numbers from 1, as in (1, 2, 4); got {self.steps!r}.")
        object.__setattr__(self, "steps", tuple(sorted(steps.tolist())))

    @property
    def surrogate(self) -> "DiscreteLoss":
        return DiscreteLoss("log", self.steps)

    @property
    def smoother(self) -> "DiscreteLoss":
        return replace(self, rule="log", steps=(1,)) if len(self.steps) > 1 else self

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        # With r a neighbour's log ratio to p(y), sigmoid(r) is 1 - a above y and b below it. So the
        # Brier rule is the sum of sigmoid(r)^2 over both neighbours, less 1, and the log rule is the
        # sum of softplus(r). These forms lose no digits, and a missing neighbour simply drops out.
        total = np.float64(-len(self.steps) if self.rule == "brier" else 0)
        for k in self.steps:
            for move in density.support.moves(y, k):
                ratio = density.log_ratio_of(move, y)
                penalty = pt.sqr(pt.sigmoid(ratio)) if self.rule == "brier" else pt.softplus(ratio)
                total = total + (pt.cast(move.inside, "float64") * penalty if move.can_leave else penalty)
        return total
