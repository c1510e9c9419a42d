"""Maximum likelihood, to compare score matching with."""

from dataclasses import dataclass, field

from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.zeros import InflationGuide


@dataclass(frozen=True)
class LikelihoodLoss(Loss):
    """Minus the exact log likelihood, for the densities that know their normaliser."""

    inflated: bool = field(default=False, compare=False, repr=False)
    bounded = False

    @property
    def guide(self) -> Loss:
        return InflationGuide(LikelihoodLoss()) if self.inflated else self

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        return density.log_normaliser() - density.logp(y)
