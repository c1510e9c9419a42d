"""New PyMC models from old ones, for calibration, sampling and stored fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pymc.model.fgraph import clone_model
from pymc.step_methods import BlockedStep, CompoundStep
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorVariable

from pymc_scorematch.compat import copying, step_arguments
from pymc_scorematch.symbolic.structure import labelled_like, stabilised, unlabelled


def rebuilt(
    model: pm.Model,
    *,
    order: Sequence[str] | None = None,
    potentials: Sequence[Variable] | None = None,
    transforms: Mapping[str, Any] | None = None,
    labels: bool = True,
) -> pm.Model:
    """Return a model of the same variables and data, without initial values.

    PyMC's own transformations copy the data, so their results would not follow `pm.set_data`. `order` lists the
    free variables, and `potentials` and `transforms` take the place of the model's. Without `labels`, its dimensions
    have only their lengths.
    """
    new = pm.Model(model.name, check_bounds=model.check_bounds, model=None)
    for dim, length in model.dim_lengths.items():
        new.add_coord(dim, model.coords.get(dim) if labels else None, length=length)
    new.free_RVs.extend(model.free_RVs if order is None else [model.named_vars[name] for name in order])
    new.observed_RVs.extend(model.observed_RVs)
    new.deterministics.extend(model.deterministics)
    new.data_vars.extend(model.data_vars)
    new.potentials.extend(model.potentials if potentials is None else potentials)
    for rv in new.basic_RVs:
        if transforms and rv.name in transforms:
            new.create_value_var(rv, default_transform=None, transform=transforms[rv.name])
        else:
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            new.create_value_var(rv, default_transform=None, transform=transform, value_var=value)
    for variable in (*new.data_vars, *new.basic_RVs, *new.deterministics, *new.potentials):
        new.add_named_variable(variable, model.named_vars_to_dims.get(variable.name))
    return new


def copy_model(model: pm.Model) -> pm.Model:
    """Copy a model and its data, with its free variables in the same order and no initial values."""
    with copying(model):
        copy = clone_model(rebuilt(model))
    return rebuilt(copy, order=[rv.name for rv in model.free_RVs])


class _Lowered(Transform):
    """A transform of `pymc.dims` that leads back by plain tensor operations."""

    def __init__(self, transform: Any) -> None:
        self._transform, self.name = transform, transform.name

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._transform.forward(value, *inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        natural = self._transform.backward(value, *inputs)
        return labelled_like(natural, *stabilised([unlabelled(natural)]))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._transform.log_jac_det(value, *inputs)


def lowered(model: pm.Model) -> pm.Model:
    """Return a model whose Potentials have none of the operations of `pymc.dims`.

    PyMC finds no gradient through those when it chooses a step method, and so would not use NUTS.
    """
    if not any(hasattr(variable.type, "dims") for variable in ancestors(model.potentials)):
        return model
    potentials = []
    for potential in model.potentials:
        node = potential.owner
        if node is not None and isinstance(potential, TensorVariable):
            name, potential = potential.name, node.clone_with_new_inputs(stabilised(node.inputs)).outputs[0]
            potential.name = name
        potentials.append(potential)
    transforms = {
        rv.name: _Lowered(model.rvs_to_transforms[rv])
        for rv in model.free_RVs
        if hasattr(rv.type, "dims") and model.rvs_to_transforms[rv] is not None
    }
    new = rebuilt(model, potentials=potentials, transforms=transforms)
    new.rvs_to_initial_values.update(model.rvs_to_initial_values)
    return new


def is_smooth(model: pm.Model) -> bool:
    """Say whether NUTS can move all of a model's variables."""
    if model.discrete_value_vars:
        return False
    try:
        pt.grad(model.logp(), model.value_vars)
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def step_for(step: Any, model: pm.Model) -> Any:
    """Make step methods again, with the same arguments, for the like-named variables of another model.

    A step holds the compiled log density of the model that it was made for.
    """
    if isinstance(step, CompoundStep):
        return CompoundStep(step_for(step.methods, model))
    if isinstance(step, list | tuple):
        return [step_for(each, model) for each in step]
    if not isinstance(step, BlockedStep):
        return step
    args, kwargs = step_arguments(step)
    by_name = {variable.name: variable for variable in model.value_vars}
    return type(step)([by_name[variable.name] for variable in step.vars], *args, **{**kwargs, "model": model})
