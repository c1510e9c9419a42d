"""What differs between PyMC 5 (ArviZ 0.23) and PyMC 6 (ArviZ 1), and the few PyMC internals in use."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import IntervalTransform
from pymc.model.fgraph import clone_model
from pymc.model.transform.conditioning import change_value_transforms
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import CompoundStep
from pymc.step_methods.hmc.quadpotential import QuadPotential
from pytensor.tensor import TensorVariable
from scipy import linalg

# ArviZ takes seconds to import and a fit never needs it, so it is imported where it is used.
_DATATREE = int(version("arviz").split(".")[0]) >= 1
# PyTensor 2 counts some terms twice when it differentiates the gradient of a scan.
SCAN_BENDS_WRONGLY = int(version("pytensor").split(".")[0]) < 3


def jax_is_running() -> bool:
    """Say whether JAX may have started its threads, which makes a fork unsafe. PyMC 6 imports it without that."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bridge is not None and getattr(bridge, "backends_are_initialized", lambda: True)()


def has_group(idata: Any, name: str) -> bool:
    """Say whether an `InferenceData` or a `DataTree` holds a group."""
    return isinstance(getattr(idata, name, None), xr.Dataset | xr.DataTree)


def get_group(idata: Any, name: str) -> xr.Dataset:
    """Return a group as a Dataset."""
    if not has_group(idata, name):
        raise TypeError(f"Expected the result of sample, with a {name} group; got {type(idata).__name__}.")
    group = idata[name]
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = group
    elif has_group(idata, name):
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group})


def from_groups(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the container that the installed ArviZ reads."""
    import arviz as az

    return xr.DataTree.from_dict(groups) if _DATATREE else az.InferenceData(**groups)


def posterior_summary(posterior: xr.Dataset, ci_prob: float) -> pd.DataFrame:
    """Return `az.summary`, unrounded."""
    import arviz as az

    width = {"ci_prob" if _DATATREE else "hdi_prob": ci_prob}
    return az.summary(from_groups({"posterior": posterior}), round_to="none", **width)


def transform_bounds(transform: Any, variable: TensorVariable) -> tuple[Any, Any] | None:
    """Return the range that an elementwise transform maps onto, or None for any other transform."""
    if isinstance(transform, IntervalTransform) and variable.owner.op.ndim_supp == 0:
        return tuple(transform.args_fn(*variable.owner.inputs))
    if hasattr(transform, "bounds"):
        return transform.bounds
    # By name, because `pymc.dims` has classes of its own.
    return {"log": (0.0, None), "log_exp_m1": (0.0, None), "logodds": (0.0, 1.0)}.get(getattr(transform, "name", ""))


def is_circular(transform: Any) -> bool:
    """Say whether a transform wraps a variable around a circle."""
    return getattr(transform, "name", None) == "circular"


def default_transform(variable: TensorVariable) -> Any:
    """Return the transform that PyMC would give a distribution."""
    return _default_transform(variable.owner.op, variable)


def natural_bounds(dist: TensorVariable) -> tuple[Any, Any]:
    """Return the bounds of a continuous distribution's support."""
    transform = default_transform(dist)
    bounds = (None, None) if transform is None else transform_bounds(transform, dist)
    if bounds is None:
        raise ValueError(
            "The support of this distribution is not a box. Pass support= only if it is positive on a whole box."
        )
    return bounds


def model_view(model: pm.Model, **attributes: Any) -> pm.Model:
    """Return a model with the same variables, and some of its dictionaries replaced.

    PyMC's own transformations copy the data, so their results would not follow `pm.set_data`.
    """
    view = object.__new__(pm.Model)
    view.__dict__.update(model.__dict__, **attributes)
    for own in ("logp", "_cache"):
        view.__dict__.pop(own, None)
    return view


def model_snapshot(model: pm.Model) -> pm.Model:
    """Return a view that later variables and coordinates of the model do not reach."""
    held = {name: value for name, value in vars(model).items() if isinstance(value, dict | list)}
    return model_view(model, _parent=None, **{name: _plain_copy(value) for name, value in held.items()})


def _plain_copy(container: dict[Any, Any] | list[Any]) -> Any:
    return dict(container.items()) if isinstance(container, dict) else list(container)


def copy_model(model: pm.Model, transforms: Mapping[TensorVariable, Any] | None = None) -> pm.Model:
    """Copy a model, with its variables in the same order, no initial values and perhaps new transforms."""
    view = model_view(model, rvs_to_initial_values=dict.fromkeys(model.free_RVs), _parent=None, _coords=model.coords)
    view._dim_lengths = model.dim_lengths
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected variables likely created by GP objects")
        other = change_value_transforms(view, transforms) if transforms else clone_model(view)
    other.free_RVs.sort(key=lambda rv: [own.name for own in model.free_RVs].index(rv.name))
    return other


class _Starts(dict[Any, Any]):
    """Initial values that a copy of the model leaves behind. PyMC refuses to copy a model whose `values` has any."""

    def values(self) -> Any:
        return dict.fromkeys(self).values()


def start_at(model: pm.Model, values: Mapping[str, np.ndarray]) -> None:
    """Set a model's initial values in a way that `pm.do`, `Model.copy` and the log likelihood still accept."""
    model.rvs_to_initial_values = _Starts({rv: np.asarray(values[rv.name], rv.dtype) for rv in model.free_RVs})


def before_logp(model: pm.Model, check: Callable[[pm.Model], None]) -> None:
    """Run a check whenever the model's log density is asked for, as every sampler does before it starts."""
    model.logp = partial(_checked_logp, model, check)


def _checked_logp(model: pm.Model, check: Callable[[pm.Model], None], *args: Any, **kwargs: Any) -> Any:
    check(model)
    return type(model).logp(model, *args, **kwargs)


def initial_values(
    variables: Sequence[TensorVariable], transforms: Mapping[Any, Any], strategies: Mapping[Any, Any], transformed: bool
) -> list[TensorVariable]:
    """Return the graphs of PyMC's initial point."""
    return make_initial_point_expression(
        free_rvs=variables, rvs_to_transforms=transforms, initval_strategies=strategies, return_transformed=transformed
    )


def step_kinds(model: pm.Model) -> dict[type, list[TensorVariable]]:
    """Return the step methods that `pm.sample` would choose, each with its value variables."""
    return assign_step_methods(model)[1]


def step_for(step: Any, model: pm.Model) -> Any:
    """Make step methods again, with the same arguments, for the like-named variables of another model.

    A step holds the compiled log density of the model that it was made for.
    """
    if isinstance(step, CompoundStep):
        return CompoundStep(step_for(step.methods, model))
    if isinstance(step, list | tuple):
        return [step_for(each, model) for each in step]
    if not hasattr(step, "__getnewargs_ex__") or isinstance(step, type):
        return step
    (_, *args), kwargs = step.__getnewargs_ex__()
    by_name = {variable.name: variable for variable in model.value_vars}
    kwargs = {name: value for name, value in kwargs.items() if name != "logp_dlogp_func"}
    return type(step)([by_name[variable.name] for variable in step.vars], *args, **{**kwargs, "model": model})


def as_nuts_function(function: Callable[[np.ndarray], Any], dtype: str) -> Any:
    """Dress a function that returns a log density and its gradient as the `logp_dlogp_func` of `pm.NUTS`."""
    return SimpleNamespace(_pytensor_function=function, _raveled_inputs=True, _extra_vars_shared={}, dtype=dtype)


class RootPotential(QuadPotential):
    """A fixed metric for NUTS, from a lower triangular root of the covariance, which PyMC's own would multiply out."""

    def __init__(self, root: np.ndarray, dtype: str) -> None:
        super().__init__()
        self._root, self.dtype = root, dtype
        self._inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)

    def velocity(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty_like(x) if out is None else out
        out[:] = self._root @ (x @ self._root)
        return out

    def energy(self, x: np.ndarray, velocity: np.ndarray | None = None) -> float:
        return (whitened := x @ self._root) @ whitened / 2

    def velocity_energy(self, x: np.ndarray, v_out: np.ndarray) -> float:
        v_out[:] = self._root @ (whitened := x @ self._root)
        return whitened @ whitened / 2

    def random(self) -> np.ndarray:
        return (self.rng.standard_normal(len(self._root)) @ self._inverse).astype(self.dtype)
