"""Any PyMC model with score-matching terms, as a problem and its parameter space.

The free variables become one vector. A variable with fixed bounds keeps its natural scale, and the bounds go to the
optimiser: the loss is smooth at nu = 0, where log nu is not. Other constrained variables (a simplex, a Cholesky factor)
use PyMC's transform. A discrete variable has coordinates too, in which nothing has a derivative.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor, check_size
from pymc_scorematch.compat import default_transform, initial_values, is_circular, transform_bounds
from pymc_scorematch.engine.problem import UNDEFINED, Problem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.engine.sources import GraphSource, TermGraphs
from pymc_scorematch.engine.space import Space, as_initval, check_initval
from pymc_scorematch.errors import DataError, listing
from pymc_scorematch.labels import Layout
from pymc_scorematch.losses.trials import check_parameters
from pymc_scorematch.symbolic.derivatives import Function, Transient
from pymc_scorematch.symbolic.program import Program, evaluate
from pymc_scorematch.symbolic.structure import (
    depends,
    in_double_precision,
    labelled_like,
    present_values,
    shared_inputs,
    stabilised,
    substitute,
    unknowns,
    unlabelled,
)
from pymc_scorematch.term import Term, is_term, model_terms, refuse_minibatches, statement_of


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

    def start_with(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the start with other values for some variables, if they have that shape and their natural scale."""
        theta = self.start.copy()
        for rv, where in self.slices.items():
            if rv.name in values and self._bounds[rv] and np.shape(values[rv.name]) == self.shapes[rv]:
                theta[where] = np.ravel(values[rv.name])
        return theta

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
        self.start = coordinates.start
        self.lower, self.upper = coordinates.box()
        shapes = {name: value.shape for name, value in self.variables(self.start).items()}
        self.layout = Layout.in_model(shapes, coordinates.model)
        self.labels, self.free = coordinates.labels(self.layout), [rv.name for rv in coordinates.slices]
        self.check_start()

    def is_angle(self, name: str) -> bool:
        top = self._reports.graphs[name]
        while top.owner is not None and isinstance(top.owner.op, ViewOp):
            top = top.owner.inputs[0]
        return top.owner is not None and top.owner.op == pt.arctan2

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


def _refuse_noise(graphs: Sequence[TensorVariable], theta: TensorVariable) -> None:
    refuse_minibatches(graphs)
    stray = [variable for variable in unknowns(graphs) if variable is not theta]
    if stray:
        raise ValueError(
            f"The model reads {listing(stray)}, which is random but is not one of its variables, so its log "
            "density is not a function of the parameters. Create that variable inside the model, with a name."
        )


def term_data(term: Term) -> TermData:
    """Return a term's data and settings as they are now."""
    row_dim = term.dims[0] if term.dims else None
    loss = term.loss.with_row_data(evaluate(term.loss.row_data))
    y, weights = term.data()
    settings = term.learning_rate, row_dim, term.weight_type
    return TermData(term.name, repr(term.density), loss, y, weights, *settings, findings=term.findings)


def _term_graphs(term: Term, coordinates: Coordinates) -> TermGraphs:
    tensors = coordinates.of_theta(term.density.tensors)
    _refuse_noise(tensors, coordinates.theta)
    reads = np.array([coordinates.reads(tensor) for tensor in term.density.tensors])
    return TermGraphs(
        term.density.with_tensors(stabilised(tensors)), term.loss, term.dimension, coordinates.theta, reads
    )


class _Graphs:
    """All that is symbolic about a model. It is built once and serves any data of the same form."""

    def __init__(self, coordinates: Coordinates, terms: Sequence[Term]) -> None:
        model, theta = coordinates.model, coordinates.theta
        self.terms = [_term_graphs(term, coordinates) for term in terms]
        self.reports = Reports.of(coordinates)
        priors = [*model.free_RVs, *(potential for potential in model.potentials if not is_term(potential))]
        groups = {"posterior": [*priors, *model.observed_RVs], "likelihood": model.observed_RVs}
        densities = {name: -coordinates.log_density(group) for name, group in groups.items() if group}
        _refuse_noise(list(densities.values()), theta)
        self.shared = shared_inputs(list(densities.values()))
        self.penalties = {name: Function(self.shared, theta, *stabilised([g])) for name, g in densities.items()}


_CACHE: WeakKeyDictionary[pm.Model, tuple[Any, _Graphs]] = WeakKeyDictionary()


def _graphs_of(coordinates: Coordinates, terms: Sequence[Term]) -> _Graphs:
    model = coordinates.model
    form = (
        [id(v) for v in (*model.named_vars.values(), *model.rvs_to_transforms.values())],
        list(coordinates.shapes.values()),
        len(terms),
    )
    if model not in _CACHE or _CACHE[model][0] != form:
        _CACHE[model] = form, _Graphs(coordinates, terms)
    return _CACHE[model][1]


class ModelProblem(Problem):
    """A model with the data that it holds now. Later changes to the model do not reach it.

    `slices` places each free variable in theta. `hierarchy` names the vectors whose prior has free parameters.
    `discrete` marks the coordinates without derivatives, and `proper` those whose prior is not flat.
    """

    def __init__(self, model: pm.Model, initvals: Mapping[Any, Any] | None = None) -> None:
        terms = model_terms(model)
        coordinates = Coordinates(model, initvals)
        data = [term_data(term) for term in terms]
        self.discrete = coordinates.where(lambda rv: not rv.dtype.startswith("float"))
        statement = statement_of(model)
        designs = None if (coordinates.transformed() | self.discrete).any() else statement.source
        graphs = _graphs_of(coordinates, [] if designs else terms)
        sources = [GraphSource(each, present_values(each.shared)) for each in graphs.terms]
        reads = [each.reads for each in graphs.terms] or [np.ones(len(coordinates.start), dtype=bool)]
        super().__init__(
            ModelSpace(coordinates, graphs.reports),
            data,
            [designs] if designs else sources,
            np.array(reads),
            {name: (function, present_values(graphs.shared)) for name, function in graphs.penalties.items()},
        )
        # The family's first guess is nearer than the priors' centre.
        guess = coordinates.start_with(statement.guess)
        self.space.start = np.where(coordinates.unstarted & ~self.space.at_bound(guess), guess, self.space.start)
        self.space.is_given = ~coordinates.unstarted
        self.space.edge_advice = " ".join(dict.fromkeys(filter(None, (term.density.edge_advice for term in terms))))
        self.is_regular = all(term.density.is_regular for term in terms)
        self.slices = {rv.name: where for rv, where in coordinates.slices.items()}
        self.proper = coordinates.where(lambda rv: not isinstance(rv.owner.op, pm.Flat | pm.HalfFlat))
        self.hierarchy = [
            rv.name
            for rv, where in coordinates.slices.items()
            if where.stop - where.start > 1 and set(unknowns(rv.owner.inputs)) & set(model.free_RVs)
        ]
        self._check_rows(sources)

    def _check_rows(self, sources: Sequence[GraphSource]) -> None:
        for term, source in zip(self.terms, sources, strict=False):
            try:
                check_parameters(source.graphs.density, source.graphs.tensors(*source.data)(self.space.start), term.y)
                source.bind(term, [])(self.space.start, term.loss, False)
            except DataError:
                raise
            except UNDEFINED:
                continue
            except (ValueError, IndexError, AssertionError) as error:
                raise DataError(
                    f"The data of {term.name!r} do not line up with its {len(term.y)} rows ({error}). Change all of "
                    "a term's data together in pm.set_data."
                ) from error
        for first, *others in self.row_sets():
            weights = [np.append(self.terms[i].frequencies, self.terms[i].copies) for i in (first, *others) if others]
            if any(not np.array_equal(weights[0], each) for each in weights[1:]):
                raise DataError(
                    f"The terms on the dimension {self.terms[first].row_dim!r} describe the same units, so they "
                    "must have the same number of rows and the same weights, of the same type."
                )
