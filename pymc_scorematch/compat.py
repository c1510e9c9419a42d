"""What differs between PyMC 5 (ArviZ 0.23) and PyMC 6 (ArviZ 1), and the three things in use that they do not document.

Those are `initial_values`, `vectorises_as_itself` and `start_at`. Each has a test that fails when the library changes.
"""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor import TensorVariable

# ArviZ takes seconds to import and a fit never needs it, so it is imported where it is used.
_DATATREE = int(version("arviz").split(".")[0]) >= 1
# PyTensor 2 counts some terms twice when it differentiates the gradient of a scan.
SCAN_BENDS_WRONGLY = int(version("pytensor").split(".")[0]) < 3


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
    model = pm.Model(model=None)
    twin = variable.owner.clone().outputs[variable.index]
    return model.rvs_to_transforms[model.register_rv(twin, "twin")]


def natural_bounds(dist: TensorVariable) -> tuple[Any, Any]:
    """Return the bounds of a continuous distribution's support."""
    transform = default_transform(dist)
    bounds = (None, None) if transform is None else transform_bounds(transform, dist)
    if bounds is None:
        raise ValueError(
            "The support of this distribution is not a box. Pass support= only if it is positive on a whole box."
        )
    return bounds


def initial_values(
    variables: Sequence[TensorVariable], transforms: Mapping[Any, Any], strategies: Mapping[Any, Any], transformed: bool
) -> list[TensorVariable]:
    """Return the graphs of PyMC's initial point. `Model.initial_point` would compile them, which no fit does."""
    return make_initial_point_expression(
        free_rvs=variables, rvs_to_transforms=transforms, initval_strategies=strategies, return_transformed=transformed
    )


def vectorises_as_itself(kind: type[Op]) -> None:
    """Declare that an Op takes further leading axes as it is. `pm.fit` needs this, and PyTensor has no public way."""
    _vectorize_node.register(kind, lambda op, node, *inputs: op.make_node(*inputs))


class _Starts(dict[Any, Any]):
    def values(self) -> Any:
        return dict.fromkeys(self).values()


def start_at(model: pm.Model, values: Mapping[str, np.ndarray]) -> None:
    """Give a model initial values that its copies leave behind.

    `calibrate` promises a model that starts at the estimate, and that `pm.do`, `Model.copy` and the log likelihood
    accept. PyMC refuses those to any model with initial values, which it looks for by ``values()``. `sample` passes
    `initvals` instead, to any sampler that takes them.
    """
    if values:
        model.rvs_to_initial_values = _Starts({rv: np.asarray(values[rv.name], rv.dtype) for rv in model.free_RVs})
