"""A PyMC model's free variables as one vector.

A variable with fixed bounds keeps its natural scale, and the bounds go to the optimiser: the loss is
smooth at nu = 0, where log nu is not. Other constrained variables (a simplex, a Cholesky factor) use
PyMC's transform. A discrete variable has coordinates too, in which nothing has a derivative.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph import Variable, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor, check_size
from pymc_scorematch.compat import default_transform, initial_values, is_circular, transform_bounds
from pymc_scorematch.engine.space import as_initval, check_initval
from pymc_scorematch.labels import Layout
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.rewriting import in_double_precision
from pymc_scorematch.symbolic.structure import labelled_like, substitute, unknowns, unlabelled


def _fixed_bounds(model: pm.Model, rv: TensorVariable) -> tuple[TensorVariable, TensorVariable] | None:
    """Return the bounds of a variable that can keep its natural scale."""
    transform = model.rvs_to_transforms[rv]
    if not rv.dtype.startswith("float"):
        return as_tensor(-np.inf, rv.name), as_tensor(np.inf, rv.name)
    bounds = transform_bounds(default_transform(rv) if transform is None else transform, rv)
    if bounds is not None:
        lower, upper = (
            as_tensor(far if b is None else b, rv.name) for b, far in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        if not unknowns([lower, upper]):
            return lower, upper
    return (as_tensor(-np.inf, rv.name), as_tensor(np.inf, rv.name)) if transform is None else None


class Coordinates:
    """The graphs that relate a model's variables to theta, at the variables' present shapes."""

    def __init__(self, model: pm.Model, initvals: Mapping[Any, Any] | None = None) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variable, so there is nothing to estimate.")
        self.model = model
        self._bounds = {rv: _fixed_bounds(model, rv) for rv in model.free_RVs}
        self._transforms = {**model.rvs_to_transforms, **{rv: None for rv, bounds in self._bounds.items() if bounds}}
        starts = self._initial_values(initvals or {})
        self.shapes = {rv: start.shape for rv, start in zip(model.free_RVs, starts, strict=True)}
        ends = np.cumsum([start.size for start in starts])
        check_size(int(ends[-1]))
        self.slices = {
            rv: slice(int(e - s.size), int(e)) for rv, s, e in zip(model.free_RVs, starts, ends, strict=True)
        }
        self.start = np.concatenate([start.ravel() for start in starts]).astype(float)
        started = {getattr(key, "name", key) for key in initvals or ()}
        # The coordinates for which the user gave no initial value.
        self.unstarted = self.where(lambda rv: rv.name not in started and model.rvs_to_initial_values.get(rv) is None)
        self.theta = pt.tensor("theta", shape=self.start.shape, dtype="float64")

    def _initial_values(self, initvals: Mapping[Any, Any]) -> list[np.ndarray]:
        by_name = {rv.name: rv for rv in self.model.free_RVs}
        strategies = dict(self.model.rvs_to_initial_values)
        for key, value in initvals.items():
            name = getattr(key, "name", key)
            check_initval(name, by_name)
            strategies[by_name[name]] = value
        given = {
            rv: value for rv, value in strategies.items() if not (value is None or isinstance(value, str | Variable))
        }
        if given:
            shapes = {
                rv: np.shape(value) for rv, value in zip(by_name.values(), self._evaluate({}, False), strict=True)
            }
            strategies |= {rv: as_initval(rv.name, value, shapes[rv], rv.dtype) for rv, value in given.items()}
        return self._evaluate(strategies, True)

    def _evaluate(self, strategies: dict[Any, Any], transformed: bool) -> list[np.ndarray]:
        return evaluate(initial_values(self.model.free_RVs, self._transforms, strategies, transformed))

    def where(self, chosen: Callable[[TensorVariable], Any]) -> np.ndarray:
        """Mark the coordinates of the variables that meet a condition."""
        return np.concatenate([np.full(w.stop - w.start, bool(chosen(rv))) for rv, w in self.slices.items()])

    def is_merely_bounded(self, rv: TensorVariable) -> bool:
        """Say whether a variable has a transform that only enforces its prior's own fixed bounds."""
        transform = self.model.rvs_to_transforms[rv]
        return transform is not None and self._bounds[rv] is not None and type(transform) is type(default_transform(rv))

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the present bounds of theta."""
        box = np.full((2, len(self.start)), [[-np.inf], [np.inf]])
        for rv, bounds in self._bounds.items():
            if bounds:
                box[:, self.slices[rv]] = [np.broadcast_to(b, self.shapes[rv]).ravel() for b in evaluate(bounds)]
        return box[0], box[1]

    def transformed(self) -> np.ndarray:
        """Mark the coordinates that are not on their natural scale."""
        return self.where(lambda rv: self._bounds[rv] is None)

    def labels(self, layout: Layout) -> list[str]:
        """Name each coordinate. Those of a transformed variable are numbered."""
        return [
            label
            for rv, where in self.slices.items()
            for label in (
                layout.labels([rv.name])
                if self._bounds[rv] is not None
                else [f"{rv.name} (free element {i})" for i in range(where.stop - where.start)]
            )
        ]

    @cached_property
    def _values(self) -> dict[Variable, Variable]:
        """Each random variable as a graph of the value variables, under the transforms that theta keeps."""
        model, values = self.model, dict[Variable, Variable]()
        for node in toposort(model.basic_RVs):
            for rv in (output for output in node.outputs if output in model.rvs_to_values):
                value, transform = model.rvs_to_values[rv], self._transforms[rv]
                values[rv] = value if transform is None else transform.backward(value, *substitute(node.inputs, values))
        return values

    def _of_values(self, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return substitute(graphs, self._values)

    def _from_values(self, graphs: Sequence[TensorVariable], theta: TensorVariable) -> list[TensorVariable]:
        swaps = {}
        for rv, where in self.slices.items():
            part = theta[where].reshape(self.shapes[rv]) if self.shapes[rv] else theta[where.start]
            value = self.model.rvs_to_values[rv]
            part = part if value.dtype.startswith("float") else pt.cast(pt.round(part), value.dtype)
            swaps[value] = labelled_like(value, pt.specify_shape(part, self.shapes[rv]) if part.ndim else part)
        return [unlabelled(graph) for graph in in_double_precision(graphs, swaps)]

    def of_theta(self, graphs: Sequence[TensorVariable], theta: TensorVariable | None = None) -> list[TensorVariable]:
        """Rewrite graphs of the model's random variables as graphs of theta, or of a graph in its place."""
        return self._from_values(self._of_values(graphs), self.theta if theta is None else theta)

    def reads(self, graph: TensorVariable) -> np.ndarray:
        """Mark the coordinates that a graph of the random variables depends on."""
        values = set(graph_inputs(self._of_values([graph]))) if unknowns([graph]) else set()
        return self.where(lambda rv: self.model.rvs_to_values[rv] in values)

    def log_density(self, variables: Sequence[TensorVariable], jacobian: bool = False) -> TensorVariable:
        """Return the joint log density of random variables and Potentials in theta: with `jacobian`, that of theta."""
        values = self.model.rvs_to_values
        random = [variable for variable in variables if variable in values]
        factors = self._of_values([variable for variable in variables if variable not in values])
        factors += transformed_conditional_logp(
            random, rvs_to_values=values, rvs_to_transforms=self._transforms, jacobian=jacobian
        )
        (graph,) = self._from_values([pt.add(*(unlabelled(factor).sum() for factor in factors))], self.theta)
        return pt.cast(graph, "float64")

    def _joined(self, transforms: Mapping[TensorVariable, Any]) -> TensorVariable:
        parts = [rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs) for rv in self.slices]
        return pt.specify_shape(pt.concatenate([as_tensor(part, "").ravel() for part in parts]), self.start.shape)

    def theta_of_variables(self, near: Any) -> TensorVariable:
        """Return theta as a graph of the model's random variables. Angles are taken within half a turn of `near`."""
        theta = self._joined(self._transforms)
        if not (angles := self.where(lambda rv: is_circular(self.model.rvs_to_transforms[rv]))).any():
            return theta
        return theta - 2 * np.pi * angles * pt.round((theta - near) / np.float64(2 * np.pi))

    def unconstrained(self, changed: Mapping[TensorVariable, Any]) -> TensorVariable:
        """Return the vector that PyMC's samplers move in under some changed transforms. An angle is not wrapped."""
        transforms = {**self.model.rvs_to_transforms, **changed}
        moved = self.where(lambda rv: self._bounds[rv] is not None and transforms[rv] is not None)
        return pt.switch(moved, self.of_theta([self._joined(transforms)])[0], self.theta)
