"""What a fit stores of its making: the user's own model or regression, and the arguments of the fit.

Loading builds the problem again from those, so that no class of the engine is a part of the format.
"""

from dataclasses import asdict, dataclass
from typing import Any, Protocol

import cloudpickle
import pymc as pm

from pymc_scorematch.covariance.sandwich import Roles, Settings
from pymc_scorematch.covariance.units import ROWS, Clusters
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import gathered
from pymc_scorematch.storage.paths import Reader
from pymc_scorematch.symbolic.models import rebuilt
from pymc_scorematch.symbolic.structure import present_values, shared_inputs


class Origin(Protocol):
    """A `Regression`, or a `ModelOrigin`."""

    def _problem(self, use_prior: bool) -> Problem: ...


@dataclass(frozen=True)
class ModelOrigin:
    """A model as it was at the fit, and each of its shared variables with the value that it had."""

    model: pm.Model
    data: list[tuple[Any, Any]]

    @classmethod
    def of(cls, model: pm.Model) -> "ModelOrigin":
        shared = shared_inputs([*model.named_vars.values(), *model.rvs_to_values.values(), *model.dim_lengths.values()])
        then = rebuilt(model)
        then.rvs_to_initial_values.update(model.rvs_to_initial_values)
        return cls(then, list(zip(shared, present_values(shared), strict=True)))

    def _problem(self, use_prior: bool) -> Problem:
        # Only a loaded copy gets here, so the user's own data are not set back.
        for variable, value in self.data:
            variable.set_value(value)
        return ModelProblem(self.model)


def pack(origin: Origin, settings: Settings) -> bytes:
    """Return the `source` of a stored fit."""
    made_from = vars(origin) if isinstance(origin, ModelOrigin) else {"regression": origin}
    given = asdict(settings)
    given["clusters"] = given.pop("units") or None
    return cloudpickle.dumps({**made_from, "settings": given})


def unpack(packed: bytes) -> tuple[Problem, Settings]:
    """Undo `pack`."""
    # The user saw these when the model was first built.
    with gathered(quietly=True):
        stored = Reader(packed).load()
        given = stored["settings"]
        units = Clusters(**given["clusters"]) if given["clusters"] else ROWS
        roles = Roles(**given["roles"]) if given["roles"] else None
        settings = Settings(given["use_prior"], given["calibration"], given["cov_type"], units, roles)
        origin = stored["regression"] if "regression" in stored else ModelOrigin(stored["model"], stored["data"])
        return origin._problem(settings.use_prior), settings
