"""A copy of a model whose terms carry a calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Apply, Variable, ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_scorematch.calibration.adjustment import Adjustment
from pymc_scorematch.compat import is_ifelse
from pymc_scorematch.covariance.neighbours import Neighbours
from pymc_scorematch.covariance.units import ROWS, Clusters, Units
from pymc_scorematch.engine.model import Coordinates
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.errors import listing, report
from pymc_scorematch.numerics.matrices import Spectrum, block
from pymc_scorematch.symbolic.models import copy_model, lowered, rebuilt
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.shortcuts import with_shortcuts
from pymc_scorematch.symbolic.structure import (
    on_inputs,
    present_values,
    rebuild,
    shared_inputs,
    substitute,
    unknowns,
    without_sparse_vector_products,
)
from pymc_scorematch.term import Marker, Term, is_term, model_terms

_STALE = "This calibrated model is stale: {} changed. Call calibrate again."
_LARGE = 2500
# Begins the names of a calibration's numbers, in a model and in a posterior.
PREFIX = "calibration_"


@dataclass(frozen=True, eq=False)
class Calibration:
    """An adjustment in the working coordinates of `basis`, and what it was made for.

    `start` holds each free variable's value at the centre, in the order of theta, and `box` the bounds of theta.
    `data` holds the values of the terms' shared variables by name, and `sources` those variables in the model that
    was calibrated. `attrs` describes it all to a posterior's reader.

    `reference` is the model that was calibrated, if that is another one: it has the same terms under simpler priors,
    and the model that is sampled has a variable or a Deterministic of the name of each of its free variables.
    `units` are those that the calibration took to be independent.
    """

    adjustment: Adjustment
    basis: Basis
    start: dict[str, np.ndarray]
    data: list[tuple[str, Any]]
    attrs: dict[str, Any]
    box: tuple[Any, Any] = (-np.inf, np.inf)
    sources: Sequence[Any] = ()
    reference: pm.Model | None = None
    units: Units = ROWS

    @classmethod
    def of(cls, model: pm.Model, problem: Problem, adjustment: Adjustment, attrs: dict[str, Any]) -> "Calibration":
        space = problem.space
        values = space.variables(space.inside(adjustment.centre, adjustment.spread))
        start = {rv.name: np.asarray(values[rv.name], rv.dtype) for rv in model.free_RVs}
        shared = shared_inputs(_tensors(model))
        data = [(variable.name, value) for variable, value in zip(shared, present_values(shared), strict=True)]
        return cls(adjustment, problem.basis, start, data, attrs, (space.lower, space.upper), shared)

    @property
    def own_start(self) -> dict[str, np.ndarray]:
        """The start of the model that is sampled. That of a reference says nothing of its variables."""
        return {} if self.reference else self.start

    @property
    def bounded(self) -> np.ndarray:
        """The places, among the stretched coordinates, of those that have a bound."""
        has_bound = np.broadcast_to(np.isfinite(self.box).any(axis=0), self.adjustment.centre.shape)
        return np.flatnonzero(has_bound[self.adjustment.moved])

    def constants(self) -> dict[str, np.ndarray]:
        """Return the values of the calibrated model's shared variables, by name.

        The loss is taken at theta + gain reader (theta - centre). The two factors stay apart, since their
        product would lose the digits that the basis saves. `shift` and `curvature` continue the loss beyond a bound.
        """
        adjustment, moved = self.adjustment, self.adjustment.moved
        found = {"rates": adjustment.rates}
        if len(moved):
            columns = self.basis.directions(len(adjustment.centre))[:, moved]
            reader = np.zeros(columns.shape[::-1])
            reader[:, moved] = np.linalg.inv(columns[moved].toarray())
            gain = columns @ (adjustment.matrix - np.eye(len(moved)))
            found |= {"centre": self.basis.natural(adjustment.centre), "reader": reader, "gain": gain}
        if len(self.bounded):
            precision = Spectrum(block(adjustment.bread, moved))
            covariance = adjustment.matrix @ precision.solve(adjustment.matrix[self.bounded].T)
            curvature = Spectrum(covariance[self.bounded]).solve(np.eye(len(self.bounded)))
            found |= {"shift": columns @ covariance @ curvature, "curvature": curvature}
        return found

    @property
    def limits(self) -> dict[str, np.ndarray]:
        """The bounds of theta, and the `places` of the stretched coordinates that have one, if any does."""
        if not len(self.bounded):
            return {}
        return {"places": self.adjustment.moved[self.bounded], "lower": self.box[0], "upper": self.box[1]}

    def stored(self) -> xr.Dataset:
        """Return what a posterior keeps in its `constant_data`, so that `loo` can rebuild the calibrated terms."""
        arrays = self.constants() | self.limits | {"variables": np.array(list(self.start))}
        if type(self.units) is Clusters:
            arrays |= {"clusters": np.concatenate(self.units.codes), "labels": self.units.names}
        if isinstance(self.units, Neighbours):
            arrays |= {"neighbours": np.array(self.units.graph.nonzero())}
        names = {PREFIX + name: values for name, values in arrays.items()}
        return xr.Dataset({name: ([f"{name}_dim_{i}" for i in range(x.ndim)], x) for name, x in names.items()})

    def _changed(self, graphs: Sequence[Any]) -> list[str]:
        """Name the shared variables under some graphs that do not hold the calibration's data."""

        def equal(now: Any, then: Any) -> bool:
            return now is then or not isinstance(now, np.ndarray) or np.array_equal(now, then, equal_nan=True)

        shared = shared_inputs(graphs)
        return [
            variable.name
            for variable, value in zip(shared, present_values(shared), strict=True)
            if not any(variable.name == name and equal(value, old) for name, old in self.data)
        ]

    def objection(self, tensors: Sequence[Any], replaced: Sequence[str]) -> str | None:
        """Say why the calibration does not suit a term's tensors, or the Deterministics `replaced` under them.

        Warn if only `sources` changed.
        """
        known = {name for name, _ in self.data if name is not None}
        if changed := [*replaced, *(name for name in self._changed(tensors) if name in known)]:
            return _STALE.format(listing(changed))
        if changed := self._changed(self.sources):
            report(
                "stale",
                f"This calibrated model is stale: the data ({listing(changed)}) of the model it came from changed, and "
                "it still holds the old data. Call calibrate again.",
            )
        return None

    def check_model(self, model: pm.Model) -> None:
        """Refuse a model that carries this calibration, but has other terms, variables or data."""
        changed = [term.name for term in model_terms(model) if term.calibration is not self]
        free, derived = ({variable.name for variable in each} for each in (model.free_RVs, model.deterministics))
        changed += sorted(set(self.start) - free - derived if self.reference else set(self.start) ^ free)
        changed += self._changed(_tensors(model))
        changed += [
            name for term in filter(is_term, model.potentials) for name in term.owner.op.replaced(term.owner.inputs)
        ]
        if changed:
            raise RuntimeError(_STALE.format(listing(dict.fromkeys(changed))))


def _tensors(model: pm.Model) -> list[TensorVariable]:
    return [tensor for term in model_terms(model) for tensor in term.tensors]


def calibration_of(model: pm.Model) -> Calibration | None:
    """Return the calibration that a model carries, if any."""
    return next((term.calibration for term in model_terms(model) if term.calibration is not None), None)


def _times(matrix: Any, vector: TensorVariable) -> TensorVariable:
    matrix = pt.as_tensor_variable(matrix)
    # A pip-installed PyTensor has no BLAS, and its way round that pays only for a large matrix.
    return matrix @ vector if np.prod(matrix.type.shape) > _LARGE else (matrix * vector).sum(axis=1)


def _stretch(theta: TensorVariable, shared: Mapping[str, Any]) -> tuple[TensorVariable, TensorVariable | None]:
    """Return the point at which the loss is taken, and what to add to the loss there.

    The stretch can carry a point across a bound, where the loss need not exist, and a sampler would meet a wall. So
    the point goes back to the bound along the loss's valley, and the quadratic expansion gives the rise that this
    saves. What is added is never negative, so it cannot make a mode far from where the expansion holds.
    """
    offset = _times(shared["reader"], theta - shared["centre"])
    image = theta + _times(shared["gain"], offset)
    if "shift" not in shared:
        return image, None
    places, box = shared["places"], (shared["lower"], shared["upper"])
    inside = pt.clip(image[places], *(bound[places] for bound in box))
    excess = image[places] - inside
    midway = inside + excess / 2 - shared["centre"][places]
    rise = (excess * _times(shared["curvature"], midway)).sum()
    # The shift lands on the bound but for rounding.
    return pt.clip(image - _times(shared["shift"], excess), *box), pt.maximum(rise, 0)


def stretched_terms(
    model: pm.Model, reference: pm.Model | None, shared: Mapping[str, Any]
) -> tuple[list[Term], TensorVariable | None]:
    """Return a model's terms at the point to which a calibration's numbers stretch theta, and what to add to them."""
    if "gain" not in shared:
        return model_terms(model), None
    source = reference or model
    coordinates = Coordinates(source)
    named = {rv: model[rv.name] for rv in source.free_RVs} if reference else {}
    (theta,) = substitute([coordinates.theta_of_variables(shared["centre"])], named)
    image, extra = _stretch(theta, shared)
    moving = [tensor for tensor in _tensors(source) if unknowns([tensor])]
    # Observed variables stay in the graph, where an intervention on them reaches the loss.
    seen = {rv: rv.type() for rv in source.observed_RVs}
    stretched = coordinates.of_theta(substitute(moving, seen), image)
    stretched = substitute(stretched, {stand_in: model[rv.name] for rv, stand_in in seen.items()})
    moved = dict(zip(moving, stretched, strict=True))
    return [term.with_tensors([moved.get(each, each) for each in term.tensors]) for term in model_terms(source)], extra


def _taken_branch(node: Apply, inputs: list[Any]) -> list[Variable]:
    """Settle an `ifelse` on the data, since PyMC's gradient would also run the branch that they rule out."""
    if not is_ifelse(node) or unknowns(inputs[:1]):
        return on_inputs(node, inputs)
    holds, count = bool(evaluate(inputs[:1])[0]), len(node.outputs)
    check = CheckAndRaise(RuntimeError, _STALE.format("the condition of an ifelse"))
    taken = inputs[1 : 1 + count] if holds else inputs[1 + count :]
    return [check(value, (pt.neq if holds else pt.eq)(inputs[0], 0)) for value in taken]


def _watch(calibrated: pm.Model, model: pm.Model) -> pm.Model:
    """Have each term notice an intervention on a Deterministic that it reads in `model`.

    A stretched loss reads its own copy of that Deterministic, which neither `pm.do` nor `pm.observe` can reach.
    """
    potentials = []
    for potential in calibrated.potentials:
        if is_term(potential):
            read, node = set(ancestors([model[potential.name]])), potential.owner
            watched = [calibrated[each.name] for each in model.deterministics if each in read]
            name, potential = potential.name, Marker.watching(node, [each for each in watched if each.owner])
            potential.name = name
        potentials.append(potential)
    return rebuilt(calibrated, potentials=potentials)


def calibrated_model(model: pm.Model, calibration: Calibration) -> pm.Model:
    """Copy a model, and put each term's calibrated Potential in the place of its own."""
    copy = copy_model(model)
    # Shared variables let compiled code be used again for another calibration of the same model.
    shared = {
        name: pytensor.shared(value, name=PREFIX + name, shape=value.shape)
        for name, value in calibration.constants().items()
    }
    names = [term.name for term in model_terms(model)]
    terms = {term.name: replace(term, calibration=calibration, regression=None) for term in model_terms(copy)}
    stretched, extra = stretched_terms(copy, calibration.reference, shared | calibration.limits)
    adjusted = {term.name: term for term in stretched}
    potentials = [potential for potential in copy.potentials if not is_term(potential)]
    for index, name in enumerate(names):
        loss = with_shortcuts(adjusted[name].pointwise(), adjusted[name].tensors)
        (loss,) = rebuild([loss], _taken_branch, {rv: rv for rv in copy.basic_RVs})
        potential = terms[name].potential(shared["rates"][index], loss, None if index else extra)
        (potential,) = without_sparse_vector_products([potential], copy.basic_RVs)
        potential.name = name
        potentials.append(potential)
    return _watch(lowered(rebuilt(copy, potentials=potentials)), model)


def set_constants(model: pm.Model, calibration: Calibration) -> None:
    """Give a calibrated model, and the code compiled from it, the numbers of another calibration of the same form."""
    values = {PREFIX + name: value for name, value in calibration.constants().items()}
    for variable in shared_inputs(model.potentials):
        if variable.name in values:
            variable.set_value(values[variable.name])
