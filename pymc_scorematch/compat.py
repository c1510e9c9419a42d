"""What differs between PyMC 5 (ArviZ 0.23) and PyMC 6 (ArviZ 1), and what we use that they do not document.

Each such use says why no documented way serves. The architecture page lists them, and `tests/test_compat.py` fails
when one changes.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.data import MinibatchOp
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import IntervalTransform
from pymc.logprob.utils import CheckParameterValue as CheckParameterValue
from pymc.logprob.utils import ParameterValueError as ParameterValueError
from pytensor.compile import optdb
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp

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


def smoothed_log_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Pareto-smoothed log weights that sum to 1 along the last axis, and Pareto's k."""
    import arviz as az

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # The caller reports a high k, and names its units.
        warnings.simplefilter("ignore")
        if not _DATATREE:
            return az.psislw(log_ratios)
        from arviz_stats.base import array_stats

        # It takes a log likelihood, which it negates.
        return array_stats.psislw(-log_ratios, r_eff=1.0, axis=-1)


# The names of the fields of `ELPDData` that differ between the generations.
ELPD_NAMES = (
    {"elpd": "elpd", "p": "p", "elpd_i": "elpd_i"}
    if _DATATREE
    else {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}
)
# ArviZ 1 takes the unbiased variance of the pointwise values.
ELPD_DDOF = int(_DATATREE)


def elpd_class() -> type:
    """Return the class of the result of `az.loo`. ArviZ documents its fields, but no way to make one."""
    if _DATATREE:
        from arviz_stats import utils

        return getattr(utils, "ELPDDataLOO", utils.ELPDData)
    import arviz as az

    return az.ELPDData


def make_elpd(kind: type, values: Mapping[str, Any]) -> Any:
    """Return an instance of a subclass of `elpd_class`, from fields that are named as in ArviZ 1."""
    if not _DATATREE:
        return kind(data=list(values.values()), index=[ELPD_NAMES.get(name, name) for name in values])
    return kind(**values, **({"kind": "loo"} if "kind" in signature(kind).parameters else {}))


def transform_bounds(transform: Any, variable: TensorVariable) -> tuple[Any, Any] | None:
    """Return the range that an elementwise transform maps onto, or None for any other transform.

    PyMC has no way to ask a variable for its bounds, so they are read from the transform's `args_fn` or `name`.
    """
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
            "The support of this distribution is not a box, so pass it as support=, such as pms.Simplex() for shares."
        )
    return bounds


def is_random(variable: Variable) -> bool:
    """Say whether a variable is a draw. `RandomVariable` alone would miss PyMC's mixtures and other composite ones."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp | RNGConsumerOp)


def is_minibatch(variable: Variable) -> bool:
    """Say whether `pm.Minibatch` made a variable. It is a function, and only its operation marks the result."""
    return variable.owner is not None and isinstance(variable.owner.op, MinibatchOp)


def is_ifelse(node: Apply) -> bool:
    """Say whether a node is an `ifelse`, which is known by name because its module differs between PyTensor 2 and 3."""
    return type(node.op).__name__ == "IfElse"


def is_scan(node: Apply) -> bool:
    """Say the same of a `scan`, whose `info` then tells which of its inputs are sequences, states and constants."""
    return type(node.op).__name__ == "Scan"


@cache
def stabiliser(with_shapes: bool) -> Any:
    """Return the rewrites that PyMC applies before it differentiates, which are selected by their tags and names.

    PyTensor 2's rewrite of 0 / x reads the shape of the quotient, and can then repeat without end.
    """
    steps = ["ShapeOpt"] * with_shapes + ["lower_xtensor", "canonicalize", "stabilize"]
    return optdb.query(RewriteDatabaseQuery(include=steps, exclude=["local_zero_div"]))


@contextmanager
def copying(model: pm.Model) -> Iterator[None]:
    """Silence PyMC's warning on the copy of a Gaussian process, which it knows by the names of its variables.

    Only for such a model are the filters changed, which all threads share.
    """
    if not any("_rotated_" in name or "_hsgp_coeffs_" in name for name in model.named_vars):
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected variables likely created by GP objects")
        yield


def step_arguments(step: Any) -> tuple[list[Any], dict[str, Any]]:
    """Return what a step method was made with, beside its variables. It keeps those only for `pickle`."""
    (_, *args), kwargs = step.__getnewargs_ex__()
    return args, {name: value for name, value in kwargs.items() if name != "logp_dlogp_func"}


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


class HiddenStarts(dict[Any, Any]):
    def values(self) -> Any:
        return dict.fromkeys(self).values()


def start_at(model: pm.Model, values: Mapping[str, np.ndarray]) -> None:
    """Give a model initial values that its copies leave behind.

    `calibrate` promises a model that starts at the estimate, and that `pm.do`, `Model.copy` and the log likelihood
    accept. PyMC refuses those to any model with initial values, which it looks for by ``values()``. `sample` passes
    `initvals` instead, to any sampler that takes them.
    """
    if values:
        model.rvs_to_initial_values = HiddenStarts({rv: np.asarray(values[rv.name], rv.dtype) for rv in model.free_RVs})
