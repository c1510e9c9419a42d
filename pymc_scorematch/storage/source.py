"""What a fit stores of its making: the user's own model or regression, and the arguments of the fit.

Loading builds the problem again from those, so that no class of the engine is a part of the format.

Format 1 did pickle the classes of its release's engine. They are read as bare records. A formula's fit is then built
again from its design matrices through `Regression`, and a hand-written model's from its graphs.
"""

import io
import pickle
from dataclasses import asdict, dataclass
from importlib import import_module
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np
import pymc as pm

from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.covariance.sandwich import Roles, Settings
from pymc_scorematch.covariance.units import ROWS, Clusters
from pymc_scorematch.engine.model import ModelProblem, ModelSpace, Reports
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.engine.sources import GraphSource, TermGraphs
from pymc_scorematch.errors import gathered
from pymc_scorematch.symbolic.derivatives import Function
from pymc_scorematch.symbolic.models import rebuilt
from pymc_scorematch.symbolic.structure import depends, present_values, shared_inputs, stabilised

_RETIRED = ("pymc_scorematch.fitting", "pymc_scorematch.formula", "pymc_scorematch.term")
_FAMILIES = {"CMPFamily": "cmp", "CountGraphFamily": "count_graph"}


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


class Making(NamedTuple):
    """What a fit was made from. Format 1 kept no `origin`."""

    problem: Problem
    settings: Settings
    origin: Origin | None = None


def pack(making: Making) -> bytes:
    """Return the `source` of a stored fit."""
    _, settings, origin = making
    made_from = vars(origin) if isinstance(origin, ModelOrigin) else {"regression": origin}
    given = asdict(settings)
    given["clusters"] = given.pop("units") or None
    return cloudpickle.dumps({**made_from, "settings": given})


def unpack(packed: bytes) -> Making:
    """Undo `pack`."""
    # The user saw these when the model was first built.
    with gathered(quietly=True):
        stored = cloudpickle.loads(packed)
        given = stored["settings"]
        kept = given["clusters"]
        units = ROWS if not kept else Neighbours(**kept) if "graph" in kept else Clusters(**kept)
        roles = Roles(**given["roles"]) if given["roles"] else None
        settings = Settings(given["use_prior"], given["calibration"], given["cov_type"], units, roles)
        origin = stored["regression"] if "regression" in stored else ModelOrigin(stored["model"], stored["data"])
        return Making(origin._problem(settings.use_prior), settings, origin)


class _Record:
    """Holds the attributes of an object whose class is gone."""

    def density(self) -> None:
        """Stand in for the one bound method that was stored."""


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return type(name, (_Record,), {}) if module.startswith(_RETIRED) else super().find_class(module, name)


def _from_formula(old: Any, term: TermData) -> Problem:
    family, covariates = old._nodes.args
    data: dict[str, np.ndarray] = {}

    def named(prefix: str, matrix: np.ndarray) -> str:
        columns = {f"{prefix}{j}": column for j, column in enumerate(matrix.reshape(len(matrix), -1).T)}
        data.update(columns)
        return " + ".join(columns)

    # Like any stored class, this one is found by its name, since a fit is built below it.
    regression = import_module("pymc_scorematch").Regression(
        f"{named('y', term.y)} ~ 0 + {named('x', covariates.x)}",
        data,
        _FAMILIES.get(type(family).__name__, "truncated_normal"),
        dispersion=None if covariates.z is None else f"~ 0 + {named('z', covariates.z)}",
        log_weight=family.size_bias and family.size_bias.log_weight,
        weights=term.weights,
        loss=term.loss,
        **{name: getattr(covariates, name) for name in ("lower", "upper", "offset")},
    )
    problem = regression._problem(False).with_terms([term])
    problem.space.labels = family.labels
    return problem


def _from_model(old: Any, terms: list[TermData]) -> Problem:
    theta, space = old.space._reports.theta, ModelSpace.__new__(ModelSpace)

    def data_for(shared: list[Any], stored: list[Any], values: list[Any]) -> list[Any]:
        return [dict(zip(stored, values, strict=True))[variable] for variable in shared]

    reports = Reports(old.space._reports.graphs, theta, {})
    vars(space).update(
        vars(old.space), _reports=reports, _data=data_for(reports.shared, old.space._reports.shared, old.space._data)
    )
    sources = []
    for term, graphs, values in zip(terms, old._graphs.terms, old._data, strict=True):
        tensors = stabilised(graphs.density.tensors)
        reads = np.outer([depends(tensor, theta) for tensor in tensors], graphs.reads)
        dimension = term.y.shape[1] if term.y.ndim == 2 else None
        new = TermGraphs(graphs.density.with_tensors(tensors), term.loss, dimension, theta, reads)
        sources.append(GraphSource(new, data_for(new.shared, graphs.shared, values)))
    penalties = {
        name: (Function(old._graphs.shared, theta, *stabilised([function._rows])), old._penalty_data)
        for name, function in old._graphs.penalties.items()
    }
    return Problem(space, terms, sources, old.reads, penalties)


def unpack_format_1(packed: bytes) -> Making:
    """Read the `source` of a fit that was stored in format 1."""
    old, given = _Reader(io.BytesIO(packed)).load()
    terms = [TermData(**vars(term)) for term in old.terms]
    units = Clusters(**vars(given.clusters)) if given.clusters else ROWS
    # The user saw these when the model was first built.
    with gathered(quietly=True):
        problem = _from_formula(old, terms[0]) if hasattr(old, "_nodes") else _from_model(old, terms)
    return Making(problem, Settings(given.use_prior, given.calibration, given.cov_type, units))
