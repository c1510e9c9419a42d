"""The losses that compare each row with where moves take it: on any support, and for counts (the paper's 3.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import check_choice
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.supports.base import Step


@dataclass(frozen=True, repr=False)
class MovesLoss(Loss):
    r"""A loss on the ratios of the density at each row and at its images under some moves, such as shifts.

    With f the unnormalised log density, and J the Jacobian of a move T, let

    .. math:: r_T = f(Ty) + \log |J_T(y)| - f(y).

    The loss is the sum of the rule below over the moves that stay in the support. It takes no derivative in y.

    Parameters
    ----------
    rule : {"log", "brier"}
        ``"log"`` is :math:`\log(1 + e^r)`, which is convex for exponential families. ``"brier"`` is
        :math:`(1 + e^{-r})^{-2}`, which is bounded, so that outliers have a limited pull.
    steps : sequence of float
        The sizes of the moves. ``loss="moves"`` chooses them from the data, with a direction for each.
    kinked : bool
        Whether the loss may lack a derivative in the parameters. It is set from the density, so leave it out.

    Examples
    --------
    A Laplace density, which has no derivative at 0:

    >>> laplace = pms.Density(lambda y: -abs(y), support=pms.Reals())
    >>> loss = pms.pointwise_loss(laplace, [0.0, 3.0], pms.MovesLoss("log", steps=[1.0]))
    >>> print(loss.eval(mode="FAST_COMPILE").round(3))  # the first is 2 log(1 + 1/e)
    [0.627 1.627]
    """

    rule: str = "log"
    steps: Sequence[Step] = (1.0,)
    kinked: bool = field(default=False, compare=False, repr=False, kw_only=True)
    discrete = False

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, ["brier", "log"])
        steps = [tuple(map(float, np.ravel(step))) if np.ndim(step) else step for step in self.steps]
        if not steps or not all(np.isfinite(step).all() and np.any(step) for step in steps):
            raise ValueError(f"steps must be finite and not 0, as in (0.5, 1, 2); got {self.steps!r}.")
        object.__setattr__(self, "steps", tuple(steps))

    def __repr__(self) -> str:
        sizes = [np.linalg.norm(step) for step in self.steps]
        return f"MovesLoss(rule={self.rule!r}, {len(sizes)} steps from {min(sizes):.3g} to {max(sizes):.3g})"

    @property
    def surrogate(self) -> Loss:
        return replace(self, rule="log")

    def shared_with(self, others: Sequence[Loss]) -> Loss:
        alike = [other for other in others if isinstance(other, MovesLoss) and other.rule == self.rule]
        if self.discrete or len(alike) < len(others):
            return self
        return replace(self, steps=list(dict.fromkeys(step for other in alike for step in other.steps)))

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        y = density.support.canonical(y)
        moves = density.support.all_moves(y, self.steps)
        total = np.float64(len(moves) * self._constant)
        for move in moves:
            penalty = self._penalty(density.log_ratio_of(move, y))
            inside = move.inside.T if move.step is None else move.inside
            total = total + (pt.cast(inside, "float64") * penalty if move.can_leave else penalty)
        return total

    @property
    def _constant(self) -> float:
        """What each move adds to the loss, whether or not it stays inside."""
        return 0

    def _penalty(self, r: TensorVariable) -> TensorVariable:
        """Return q^2 or -log(1 - q), where q = e^r / (1 + e^r) is the chance that a move is taken for the row."""
        return pt.sqr(pt.sigmoid(r)) if self.rule == "brier" else pt.softplus(r)


@dataclass(frozen=True)
class DiscreteLoss(MovesLoss):
    r"""A loss on the ratios of neighbouring probabilities: `MovesLoss` for whole numbers.

    For each coordinate j and step k, with :math:`t(u) = 1 / (1 + u)`, let

    .. math:: a = t\big(p(y + k e_j) / p(y)\big), \qquad b = t\big(p(y) / p(y - k e_j)\big).

    A neighbour outside the support has probability 0, which gives a = 1 or b = 0. The loss is the
    sum over j and k of the rule below.

    The Brier rule of `MovesLoss`, summed over the steps up and down, is :math:`(1 - a)^2 + b^2`: that below plus 1.

    Parameters
    ----------
    rule : {"brier", "log"}
        ``"brier"`` is :math:`a^2 + b^2 - 2a`, from Xu et al.: bounded, so outliers have a limited pull.
        ``"log"`` is :math:`-\log a - \log(1 - b)`: convex for exponential families, and more precise.
    steps : sequence of int
        The distances k at which neighbours are compared.
    kinked : bool
        Internal; leave it out.

    References
    ----------
    Xu, Scealy, Wood and Zou (2022), "Generalized Score Matching for Regression", arXiv:2203.09864.

    Dawid, Lauritzen and Parry (2012), "Proper local scoring rules on discrete sample spaces", Annals of Statistics 40.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> reg = pms.Regression("art ~ ment", students, "cmp_mean", loss=pms.DiscreteLoss("log", steps=(1, 2, 4)))
    >>> print(reg.fit().summary()["estimate"].round(2).to_dict())
    {'beta[Intercept]': 0.23, 'beta[ment]': 0.03, 'nu': 0.33}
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
    def _constant(self) -> float:
        """a^2 + b^2 - 2a = (1 - a)^2 + b^2 - 1, and the move up and the move down share that 1."""
        return -0.5 if self.rule == "brier" else 0

    @property
    def smoother(self) -> "DiscreteLoss":
        return replace(self, rule="log", steps=(1,)) if len(self.steps) > 1 else self
