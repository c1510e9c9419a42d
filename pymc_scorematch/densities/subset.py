"""A density with numeric parameters, cut down to some of its rows."""

from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.custom import Density
from pymc_scorematch.graphs.program import Program
from pymc_scorematch.graphs.tracing import response_placeholder
from pymc_scorematch.laws.base import LogDensity


class Subsets:
    """The parts of a density for the responses y. In a user's graph, any array as long as y is taken to be by row."""

    def __init__(self, density: BaseDensity, y: np.ndarray) -> None:
        self._density, self._y, self._dimension = density, y, y.shape[1] if y.ndim == 2 else None
        tensors = density.tensors if density.signature else density.tensors[-2:]
        known = all(isinstance(tensor, Constant) for tensor in tensors)
        values = [np.asarray(v) for v in ([t.data for t in tensors] if known else Program([[]], list(tensors))())]
        axes = [*density.signature.values()]
        self._values = [
            (value, value.ndim >= y.ndim + extra and len(value) == len(y))
            for value, extra in zip(values, axes + [0] * (len(values) - len(axes)), strict=True)
        ]

    @cached_property
    def _graph(self) -> tuple[TensorVariable, TensorVariable, list[Constant]]:
        graph = self._density.logp(symbol := response_placeholder(self._dimension))
        constants = (variable for variable in graph_inputs([graph]) if isinstance(variable, Constant))
        return symbol, graph, [each for each in constants if np.shape(each.data)[:1] == self._y.shape[:1]]

    @property
    def by_row(self) -> list[np.ndarray]:
        """The parameters and bounds that have a value for each row."""
        own = [] if self._density.signature else [constant.data for constant in self._graph[2]]
        return own + [value for value, has_rows in self._values if has_rows]

    def _rebuilt(self, rows: np.ndarray, response: TensorVariable) -> TensorVariable:
        symbol, graph, arrays = self._graph
        new: dict[Variable, Variable] = {symbol: response, **{v: pt.constant(v.data[rows]) for v in arrays}}
        for node in toposort([graph]):
            if any(variable in new for variable in node.inputs):
                rebuilt = node.op.make_node(*(new.get(variable, variable) for variable in node.inputs))
                new.update(zip(node.outputs, rebuilt.outputs, strict=True))
        return new.get(graph, graph)

    def density(self, rows: np.ndarray) -> BaseDensity:
        """Return the density of some rows."""
        values = [pt.constant(value[rows] if has_rows else value) for value, has_rows in self._values]
        if self._density.signature:
            return self._density.with_tensors(values)
        support = self._density.support.with_bounds(values)
        return Density(partial(self._rebuilt, rows), support=support, dimension=self._dimension)

    def logp(self, rows: np.ndarray) -> LogDensity | None:
        """Return the log density of some rows as a function of arrays, or None if a user's graph cannot be cut."""
        if self._density.signature:
            return self.density(rows).numeric_logp(self._dimension)
        symbol, graph, _ = self._graph
        try:
            part, whole = Program([[symbol]], [self._rebuilt(rows, symbol)]), Program([[symbol]], [graph])
            agrees = np.allclose(part(self._y[rows])[0], whole(self._y)[0][rows])
        except (ValueError, TypeError, IndexError, AssertionError):
            return None
        return (lambda y: part(y)[0]) if agrees else None
