"""The parameter space of a PyMC model: its free variables and Deterministics as functions of theta."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.errors import listing
from pymc_scorematch.graphs.function import Function, Transient
from pymc_scorematch.graphs.program import Program
from pymc_scorematch.graphs.rewriting import stabilised
from pymc_scorematch.graphs.structure import depends, present_values, shared_inputs, unknowns
from pymc_scorematch.labels import Layout
from pymc_scorematch.problems.coordinates import Coordinates
from pymc_scorematch.problems.space import Space


class Reports(Transient):
    """Graphs of theta, by name. Those in `slices` are parts of theta itself."""

    def __init__(
        self, graphs: Mapping[str, TensorVariable], theta: TensorVariable, slices: Mapping[str, slice]
    ) -> None:
        self.graphs = dict(zip(graphs, stabilised(list(graphs.values())), strict=True))
        self.theta, self.slices, self.shared = theta, dict(slices), shared_inputs(list(self.graphs.values()))
        self.functions = {name: Function(self.shared, theta, graph) for name, graph in self.graphs.items()}

    @classmethod
    def of(cls, coordinates: Coordinates) -> "Reports":
        """Report the free variables, and the Deterministics that no unregistered draw enters."""
        variables, theta = [*coordinates.model.free_RVs, *coordinates.model.deterministics], coordinates.theta
        pairs = zip(variables, coordinates.of_theta(variables), strict=True)
        graphs = {variable.name: graph for variable, graph in pairs if unknowns([graph]) in ([], [theta])}
        transformed = coordinates.transformed()
        return cls(graphs, theta, {rv.name: w for rv, w in coordinates.slices.items() if not transformed[w].any()})

    @cached_property
    def values(self) -> Program:
        return Program([self.shared, [self.theta]], [pt.cast(graph, "float64") for graph in self.graphs.values()])


class ModelSpace(Space):
    """The parameter space of a PyMC model, with the data that it holds now."""

    def __init__(self, coordinates: Coordinates, reports: Reports) -> None:
        self._reports = reports
        self._data = present_values(reports.shared)
        self._transformed = coordinates.transformed()
        self.start, (self.lower, self.upper) = coordinates.start, coordinates.box()
        shapes = {name: value.shape for name, value in self.variables(self.start).items()}
        self.layout = Layout.in_model(shapes, coordinates.model)
        self.labels, self.free = coordinates.labels(self.layout), [rv.name for rv in coordinates.slices]
        if (outside := ~((self.start >= self.lower) & (self.start <= self.upper))).any():
            names = listing(self.labels[i] for i in np.flatnonzero(outside))
            raise ValueError(f"The initial value of {names} lies outside its prior's support. Change initvals.")

    def is_transformed(self, index: int) -> bool:
        return bool(self._transformed[index])

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self._reports.graphs, map(np.array, self._reports.values(*self._data)(theta)), strict=True))

    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        return {name: self._pushed(name, theta, directions) for name in self._reports.graphs}

    def _pushed(self, name: str, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return a variable's derivatives, which are NaN if it has none or moves only by steps."""
        reports, shape = self._reports, (int(np.prod(self.layout.shape(name))), directions.shape[1])
        if name in reports.slices:
            return directions[reports.slices[name]]
        if not depends(reports.graphs[name], reports.theta):
            return np.zeros(shape)
        if reports.functions[name].has_derivative:
            found = reports.functions[name].jacobian(self._data, theta, directions)
            if found.any():
                return np.where(np.isfinite(found), found, np.nan)
        return np.full(shape, np.nan)
