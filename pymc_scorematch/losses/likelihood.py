"""Maximum likelihood, to compare score matching with."""

from dataclasses import dataclass

from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.losses.base import Loss


@dataclass(frozen=True)
class LikelihoodLoss(Loss):
    """Minus the exact log likelihood, for the densities that know their normaliser."""

    def _by_coordinate(self, density: BaseDensity, y: TensorVariable) -> TensorVariable:
        return density.log_normaliser() - density.logp(y)
