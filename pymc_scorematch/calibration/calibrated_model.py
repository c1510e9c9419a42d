"""A copy of a model whose terms carry a calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_scorematch.calibration.adjustment import Adjustment
from pymc_scorematch.compat import before_logp, copy_model, model_view, start_at
from pymc_scorematch.engine.coordinates import Coordinates
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.errors import listing, warn
from pymc_scorematch.symbolic.structure import present_values, shared_inputs, unknowns
from pymc_scorematch.term import Term, is_term, model_terms


@dataclass(frozen=True, eq=False)
class Calibration:
    """An adjustment in the working coordinates of `basis`, and what it was made for.

    `start` holds each free variable's value at the centre, in the order of theta. `data` holds the terms'
    shared variables by name, and `attrs` describes it all to a posterior's reader.
    """

    adjustment: Adjustment
    basis: Basis
    start: dict[str, np.ndarray]
    data: list[tuple[str, Any]]
    attrs: dict[str, Any]

    @classmethod
    def of(cls, model: pm.Model, problem: Problem, adjustment: Adjustment, attrs: dict[str, Any]) -> "Calibration":
        values = problem.space.variables(problem.space.inside(adjustment.centre, adjustment.spread))
        start = {rv.name: values[rv.name] for rv in model.free_RVs}
        return cls(adjustment, problem.basis, start, _data_of(_shared_data(model)), attrs)

    def constants(self) -> dict[str, np.ndarray]:
        """Return the values of the calibrated model's shared variables, by name.

        The loss is taken at theta + gain reader (theta - centre). The two factors stay apart, since their
        product would lose the digits that the basis saves.
        """
        adjustment, size = self.adjustment, len(self.adjustment.centre)
        found = {"rates": adjustment.rates}
        if len(moved := adjustment.moved):
            columns = self.basis.directions(size)[:, moved]
            reader = np.zeros((len(moved), size))
            reader[:, moved] = np.linalg.inv(columns[moved].toarray())
            gain = columns @ (adjustment.matrix - np.eye(len(moved)))
            found |= {"centre": self.basis.natural(adjustment.centre), "reader": reader, "gain": gain}
        return {f"calibration_{name}": value for name, value in found.items()}

    def in_order(self, model: pm.Model) -> pm.Model:
        """Return a model with its free variables in the order of theta, which PyMC's copies do not keep."""
        if [rv.name for rv in model.free_RVs] == list(self.start):
            return model
        return model_view(model, free_RVs=[model[name] for name in self.start])


def _shared_data(model: pm.Model) -> list[Any]:
    return shared_inputs([tensor for term in model_terms(model) for tensor in term.tensors])


def _data_of(shared: Sequence[Any]) -> list[tuple[str, Any]]:
    return list(zip((variable.name for variable in shared), present_values(shared), strict=True))


def _changed(now: Sequence[tuple[str, Any]], before: Sequence[tuple[str, Any]]) -> list[str]:
    def equal(first: Any, second: Any) -> bool:
        return first is second or not isinstance(first, np.ndarray) or np.array_equal(first, second, equal_nan=True)

    return [name for name, value in now if not any(name == other and equal(value, old) for other, old in before)]


def calibration_of(model: pm.Model) -> Calibration | None:
    """Return the calibration that a model carries, if any."""
    return next((term.calibration for term in model_terms(model) if term.calibration is not None), None)


def check_fresh(model: pm.Model, original: Sequence[Any] = ()) -> None:
    """Refuse a calibration that was made for other data or variables. `original` holds its first model's data."""
    calibration = calibration_of(model)
    assert calibration is not None
    changed = _changed(_data_of(_shared_data(model)), calibration.data)
    changed += [term.name for term in model_terms(model) if term.calibration is not calibration]
    if changed or (changed := sorted({rv.name for rv in model.free_RVs} ^ set(calibration.start))):
        raise RuntimeError(f"This calibrated model is stale: {listing(changed)} changed. Call calibrate again.")
    if changed := _changed(_data_of(original), calibration.data):
        warn(
            f"This calibrated model is stale: the data ({listing(changed)}) of the model it came from changed, and it "
            "still holds the old data. Call calibrate again."
        )


def _stretched(terms: list[Term], coordinates: Coordinates, shared: dict[str, TensorVariable]) -> list[Term]:
    """Return the terms with the curvature adjustment applied to their densities' parameters."""
    theta = coordinates.theta_of_variables(shared["centre"])
    # Products are written as sums because a pip-installed PyTensor has no BLAS.
    change = (shared["reader"] * (theta - shared["centre"])).sum(axis=1)
    image = theta + (shared["gain"] * change).sum(axis=1)
    moving = [tensor for term in terms for tensor in term.tensors if unknowns([tensor])]
    moved = dict(zip(moving, coordinates.of_theta(moving, image), strict=True))
    return [term.with_tensors([moved.get(tensor, tensor) for tensor in term.tensors]) for term in terms]


def calibrated_model(
    model: pm.Model, calibration: Calibration, transforms: Mapping[TensorVariable, Any] | None = None
) -> pm.Model:
    """Copy a model, and put each term's calibrated Potential in the place of its own."""
    copy = copy_model(model, transforms)
    start_at(copy, calibration.start)
    # Shared variables let compiled code be used again for another calibration of the same model.
    shared = {
        name.removeprefix("calibration_"): pytensor.shared(value, name=name, shape=value.shape)
        for name, value in calibration.constants().items()
    }
    own = {term.name: replace(term, calibration=calibration) for term in model_terms(copy)}
    terms = [own[term.name] for term in model_terms(model)]
    adjusted = _stretched(terms, Coordinates(copy), shared) if "gain" in shared else terms
    copy.potentials = type(copy.potentials)(potential for potential in copy.potentials if not is_term(potential))
    for index, term in enumerate(terms):
        potential = term.potential(shared["rates"][index], adjusted[index])
        potential.name = term.name
        copy.potentials.append(potential)
        copy.named_vars[term.name] = potential
        if isinstance(vars(copy).get(term.name), TensorVariable):
            setattr(copy, term.name, potential)
    before_logp(copy, partial(check_fresh, original=_shared_data(model)))
    return copy


def set_constants(model: pm.Model, calibration: Calibration) -> None:
    """Give a calibrated model, and the code compiled from it, the numbers of another calibration of the same form."""
    values = calibration.constants()
    for variable in shared_inputs(model.potentials):
        if variable.name in values:
            variable.set_value(values[variable.name])
