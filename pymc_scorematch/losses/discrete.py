"""Generalized score matching for counts (section 3.2 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_scorematch.errors import check_choice
from pymc_scorematch.losses.moves import MovesLoss


@dataclass(frozen=True)
class DiscreteLoss(MovesLoss):
    r"""A loss on the ratios of neighbouring probabilities: `MovesLoss` for whole numbers.

    For each coordinate j and step k, with :math:`t(u) = 1 / (1 + u)`, let

    .. math:: a = t\big(p(y + k e_j) / p(y)\big), \qquad b = t\big(p(y) / p(y - k e_j)\big).

    A neighbour outside the support has probability 0, which gives a = 1 or b = 0. The loss is the
    sum over j and k of the rule below.

    In the terms of `MovesLoss`, the step up has :math:`q = 1 - a` and the step down :math:`q = b`. So the two
    penalties of the Brier rule add up to :math:`(1 - a)^2 + b^2`, which is the paper's rule plus 1.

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
    def _constant(self) -> int:
        """a^2 + b^2 - 2a = (1 - a)^2 + b^2 - 1, for each step."""
        return -len(self.steps) if self.rule == "brier" else 0

    @property
    def surrogate(self) -> "DiscreteLoss":
        return DiscreteLoss("log", self.steps)

    @property
    def smoother(self) -> "DiscreteLoss":
        return replace(self, rule="log", steps=(1,)) if len(self.steps) > 1 else self
