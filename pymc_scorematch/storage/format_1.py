"""Load the model inside a `Fit` of format 1, which pickled the classes of that release's engine.

They are read as bare records. A formula's fit is built again from its design matrices through `Regression`,
and a hand-written model's from its graphs.
"""

from typing import Any

import numpy as np

from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import ROWS, Clusters
from pymc_scorematch.engine.graph_source import GraphSource, TermGraphs
from pymc_scorematch.engine.model import ModelSpace, Reports
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import gathered
from pymc_scorematch.storage.paths import Reader
from pymc_scorematch.symbolic.derivatives import Function
from pymc_scorematch.symbolic.rewriting import stabilised
from pymc_scorematch.symbolic.structure import depends

_RETIRED = ("pymc_scorematch.fitting", "pymc_scorematch.formula", "pymc_scorematch.term")
_FAMILIES = {"CMPFamily": "cmp", "CountGraphFamily": "count_graph"}


class _Record:
    """Holds the attributes of an object whose class is gone."""

    def density(self) -> None:
        """Stand in for the one bound method that was stored."""


class _Reader(Reader):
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
    regression = Reader(b"").find_class("pymc_scorematch.formula.regression", "Regression")(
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


def unpack_source(packed: bytes) -> tuple[Problem, Settings]:
    """Return the problem and the settings in a stored fit's `source`."""
    old, given = _Reader(packed).load()
    terms = [TermData(**vars(term)) for term in old.terms]
    units = Clusters(**vars(given.clusters)) if given.clusters else ROWS
    # The user saw these when the model was first built.
    with gathered(quietly=True):
        problem = _from_formula(old, terms[0]) if hasattr(old, "_nodes") else _from_model(old, terms)
    return problem, Settings(given.use_prior, given.calibration, given.cov_type, units)
