"""Score matching for counts whose zeros have a model of their own."""

from dataclasses import dataclass

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.zeros import ZeroModel
from pymc_scorematch.losses.discrete import DiscreteLoss


@dataclass(frozen=True)
class ZeroApartLoss(DiscreteLoss):
    """`DiscreteLoss` among the positive counts, plus the log loss of the event that a count is 0.

    Steps alone would compare a zero only with the counts 1, 2, 4 and so on, which say little or nothing
    of the share of zeros when typical counts are larger. The likelihood splits in the same way, so this
    loses nothing on the zeros. An event has no outliers, so both rules use its log loss.
    """

    @property
    def guide(self) -> "ZeroApartLoss":
        return ZeroApartLoss("log", self.steps)

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        assert isinstance(density, ZeroModel)
        positive = pt.cast(y > 0, "float64")
        event = pt.softplus((2 * positive - 1) * density.zero_log_odds())
        # Over doubling steps the log rule curves about twice as much as the likelihood, and the Brier
        # rule half as much as the log rule. The event is weighted to match.
        weight = min(len(self.steps), 2) / (1 if self.rule == "log" else 2)
        return weight * event + positive * super()._by_coordinate(density.positives, pt.maximum(y, 1))
