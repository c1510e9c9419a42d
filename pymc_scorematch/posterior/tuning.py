"""The arguments that `sample` adds to the user's for `pm.sample`, from what the calibration has already found.

PyMC's usual jitter can throw a chain onto the plateau of a bounded loss, so chains start at the estimate. At large
counts the intercept and nu lie on a thin straight ridge. That defeats a diagonal metric, and a log transform of nu
would bend it.
"""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_scorematch.compat import start_at
from pymc_scorematch.engine.model import Coordinates
from pymc_scorematch.engine.space import Space
from pymc_scorematch.errors import listing
from pymc_scorematch.symbolic.batches import for_each
from pymc_scorematch.symbolic.models import is_smooth, rebuilt, step_for
from pymc_scorematch.symbolic.program import program_of
from pymc_scorematch.symbolic.structure import stabilised

# Any of these means that the user has views on how the sampler should run.
_OWN_SAMPLER = {"step", "init", "n_init", "nuts_sampler_kwargs", "backend", "potential", "scaling"}
_MOST_DENSE = 1000
_TUNE = 150
_TARGET_ACCEPT = 0.9


class SoftBounds(Transform):
    """x = lower + scale (softplus(v) - softplus(v - width)), with width = (upper - lower) / scale.

    It is linear except within a few `scale` of a bound. Where only the upper bound is finite, it is mirrored.
    """

    name = "soft"
    ndim_supp = 0

    def __init__(self, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> None:
        self._origin, self._scale = np.where(np.isinf(lower), upper, lower), np.where(np.isinf(lower), -scale, scale)
        self.bounds = lower, upper
        width = (upper - lower) / scale
        self._width = None if np.isinf(width).all() else np.minimum(width, 1e30)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        distance = pt.softplus(value) - (0 if self._width is None else pt.softplus(value - self._width))
        return pt.cast(self._origin + self._scale * distance, value.dtype)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        distance = (value - self._origin) / self._scale
        far = 0 if self._width is None else pt.log1mexp(distance - self._width)
        return pt.cast(distance + pt.log1mexp(-distance) - far, value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        far = 0 if self._width is None else np.log(-np.expm1(-self._width)) - pt.softplus(value - self._width)
        return np.log(np.abs(self._scale)) - pt.softplus(-value) + far


def starts_by_chain(initvals: Any) -> list[dict[str, Any]]:
    """Return the user's initial values for each chain, or for all, by name, which means the same in a copy."""
    given = initvals if isinstance(initvals, list | tuple) else [initvals]
    return [{getattr(key, "name", key): value for key, value in (each or {}).items()} for each in given]


def draws_for_metric(size: int) -> int:
    """Return how many draws of so many parameters give a covariance whose noise costs the sampler little."""
    return int(np.clip(50 * size, 4000, 20_000)) if size <= _MOST_DENSE else 4000


def _soft_transforms(model: pm.Model, space: Space, normal: np.ndarray) -> dict[TensorVariable, SoftBounds]:
    """Return a transform for each plain tensor with fixed bounds, at the scale of its posterior."""
    coordinates, found = Coordinates(model), {}
    for rv, where in coordinates.slices.items():
        parts = space.lower, space.upper, normal.std(axis=0)
        lower, upper, sd = (values[where].reshape(coordinates.shapes[rv]) for values in parts)
        is_bounded = (np.isfinite(lower) | np.isfinite(upper)).all()
        if is_bounded and isinstance(rv, TensorVariable) and coordinates.is_merely_bounded(rv):
            found[rv] = SoftBounds(lower, upper, sd)
    return found


def _metric(model: pm.Model, normal: np.ndarray, soft: Mapping[Any, SoftBounds]) -> np.ndarray | None:
    """Return the covariance of draws of theta in the coordinates that the sampler moves in, if it has an inverse."""
    coordinates, thetas = Coordinates(model), pt.dmatrix()
    moved = for_each(stabilised([coordinates.unconstrained(soft)])[0], coordinates.theta, thetas)
    (values,) = program_of([thetas], [moved])(normal)
    if not np.isfinite(values).all():
        return None
    covariance = np.atleast_2d(np.cov(values.T)).astype(model.value_vars[0].dtype)
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    return covariance


def _nuts_arguments(given: Mapping[str, Any]) -> list[str]:
    """List the arguments that `pm.sample` would hand to a step method of its own choosing."""
    return [name for name in given if name not in inspect.signature(pm.sample).parameters]


def _shows_transformed_values(given: Mapping[str, Any]) -> bool:
    """Say whether the user gets to see the values that the sampler moves, which must then be the model's own."""
    is_raw = "callback" in given or "trace" in given or not given.get("return_inferencedata", True)
    return is_raw or bool(given.get("idata_kwargs", {}).get("include_transformed"))


def _with_metric(model: pm.Model, metric: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    """Add NUTS with a known metric, which leaves only its step size to tune."""
    nuts = {name: options.pop(name) for name in _nuts_arguments(options)}
    nested = nuts.pop("nuts", {})
    if twice := set(nuts) & set(nested):
        raise ValueError(f"{listing(twice)} is given both by itself and in nuts=. Leave one out.")
    defaults = {"step_scale": 1, "compile_kwargs": options.get("compile_kwargs")}
    step = pm.NUTS(model=model, scaling=metric, is_cov=True, **(defaults | nuts | nested))
    return options | {"step": step, "tune": _TUNE if options.get("tune") is None else options["tune"]}


def sampler_options(
    model: pm.Model, start: Mapping[str, np.ndarray], space: Space, normal: np.ndarray | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the arguments of `pm.sample` for a calibrated model.

    `start` holds its free variables at the estimate, and `normal` any draws of theta from an approximate posterior.
    """
    options = {name: value for name, value in given.items() if value is not None}
    starts = starts_by_chain(options.get("initvals"))
    by_chain = isinstance(options.get("initvals"), list | tuple)
    options["initvals"] = [{**start, **each} for each in starts] if by_chain else {**start, **starts[0]}
    if options.get("nuts_sampler") == "nutpie" and given.get("initvals") is None:
        # PyMC 5 passes no initial values to nutpie, which reads the model's own.
        del options["initvals"]
        start_at(model, start)
    if by_chain:
        options.setdefault("chains", len(starts))
    if _OWN_SAMPLER & set(options) or options.get("nuts_sampler", "pymc") != "pymc":
        step = step_for(options.get("step"), model)
        steps = step if isinstance(step, list) else [step]
        stepped = {variable for each in steps for variable in getattr(each, "vars", ())}
        if stepped == set(model.value_vars) and (unused := _nuts_arguments(options)):
            raise ValueError(f"{listing(unused)} would have no effect beside step=. Pass it to the step method.")
        return options | {"model": model, "step": step}
    options["nuts_sampler"] = "pymc"
    options.setdefault("chains", max(4, options.get("cores", 1)))
    if not is_smooth(model):
        return options | {"model": model}
    if "target_accept" not in options.get("nuts", {}):
        options.setdefault("target_accept", _TARGET_ACCEPT)
    if normal is not None and normal.shape[1] <= _MOST_DENSE:
        normal = space.natural(normal.T).T
        # A start on the scale of PyMC's own transform needs that transform.
        named = {name for each in starts for name in each}
        soft = {} if _shows_transformed_values(options) else _soft_transforms(model, space, normal)
        soft = {rv: each for rv, each in soft.items() if model.rvs_to_values[rv].name not in named}
        metric = _metric(model, normal, soft)
        if metric is not None:
            softened = rebuilt(model, transforms={rv.name: each for rv, each in soft.items()})
            return _with_metric(softened, metric, options) | {"model": softened}
    return options | {"model": model, "init": "adapt_diag"}
