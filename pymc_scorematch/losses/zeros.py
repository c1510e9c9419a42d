"""The losses that a model of the zeros needs, and maximum likelihood."""

from dataclasses import dataclass, field
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import ZeroModel
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.moves import DiscreteLoss

_MADE_UP_SHARE = 0.01


@dataclass(frozen=True)
class InflationSurrogate(Loss):
    """A loss plus the log loss of a few made-up extra zeros.

    As the chance of an extra zero falls to 0, every loss turns flat, and a search that strays there cannot
    return. This one rises instead, and has its minimum near that of `loss`.
    """

    loss: Loss

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        return self.loss.pointwise(density, y) + _MADE_UP_SHARE * pt.softplus(-density.params[-1])


@dataclass(frozen=True)
class ZeroApartLoss(DiscreteLoss):
    """`DiscreteLoss` among the positive counts, plus the log loss of the event that a count is 0.

    Steps alone would compare a zero only with the counts 1, 2, 4 and so on, which say little or nothing
    of the share of zeros when typical counts are larger. The likelihood splits in the same way, so this
    loses nothing on the zeros. An event has no outliers, so both rules use its log loss.
    """

    inflated: bool = field(default=False, compare=False, repr=False)

    @property
    def bounded(self) -> bool:
        return self.among_positives.bounded

    @property
    def surrogate(self) -> Any:
        unbounded = ZeroApartLoss("log", self.steps)
        return InflationSurrogate(unbounded) if self.inflated else unbounded

    @property
    def starting_loss(self) -> Loss:
        return self.among_positives.surrogate

    @property
    def among_positives(self) -> DiscreteLoss:
        """The part that compares positive counts with each other."""
        return DiscreteLoss(self.rule, self.steps)

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        assert isinstance(density, ZeroModel)
        positive = pt.cast(y > 0, "float64")
        event = pt.softplus((2 * positive - 1) * density.zero_log_odds())
        # Over doubling steps the log rule curves about twice as much as the likelihood, and the Brier
        # rule half as much as the log rule. The event is weighted to match.
        weight = min(len(self.steps), 2) / (1 if self.rule == "log" else 2)
        return weight * event + positive * self.among_positives.pointwise(density.positives, pt.maximum(y, 1))


@dataclass(frozen=True)
class LikelihoodLoss(Loss):
    """Minus the exact log likelihood, for the densities that know their normaliser."""

    inflated: bool = field(default=False, compare=False, repr=False)
    bounded = discrete = False
    is_likelihood = True

    @property
    def surrogate(self) -> Loss:
        return InflationSurrogate(LikelihoodLoss()) if self.inflated else self

    @property
    def starting_loss(self) -> Loss:
        return LikelihoodLoss()

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        return density.log_normaliser() - density.logp(density.support.canonical(y))
