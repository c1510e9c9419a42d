"""Defaults for NUTS that use what the calibration has already found.

PyMC's usual jitter can throw a chain onto the plateau of a bounded loss. And at large counts the
intercept and nu lie on a thin ridge, which defeats a diagonal metric.
"""

import multiprocessing
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_scorematch.calibration.calibrate import Calibrated
from pymc_scorematch.calibration.calibrated_model import calibrated_model
from pymc_scorematch.calibration.log_density import nuts_function
from pymc_scorematch.compat import RootPotential, jax_is_running, step_for, step_kinds
from pymc_scorematch.engine.coordinates import Coordinates
from pymc_scorematch.engine.space import Space
from pymc_scorematch.numerics.matrices import root_of_draws
from pymc_scorematch.numerics.threads import cores
from pymc_scorematch.posterior.soft_bounds import SoftBounds
from pymc_scorematch.symbolic.program import program_of

# Any of these means that the user has views on how the sampler should run.
_OWN_SAMPLER = {"step", "init", "nuts", "nuts_sampler_kwargs", "backend", "compile_kwargs"}
_MOST_DENSE = 400
_TUNE = 150
_LEAPFROGS = 6


def uses_defaults(given: Mapping[str, Any]) -> bool:
    """Say whether the arguments for `pm.sample` leave the sampler to this package."""
    return not _OWN_SAMPLER & set(given) and given.get("nuts_sampler") in (None, "pymc")


def _by_name(initvals: Any) -> Any:
    """Key initial values by name, which means the same in a copy of the model."""
    if isinstance(initvals, Mapping):
        return {getattr(key, "name", key): value for key, value in initvals.items()}
    return initvals if initvals is None else [_by_name(each) for each in initvals]


def _soft_transforms(model: pm.Model, space: Space, normal: np.ndarray) -> dict[TensorVariable, SoftBounds]:
    """Return a transform for each variable with fixed bounds, at the scale of its posterior."""
    coordinates, found = Coordinates(model), {}
    for rv, where in coordinates.slices.items():
        parts = [
            values[where].reshape(coordinates.shapes[rv]) for values in (space.lower, space.upper, normal.std(axis=0))
        ]
        if coordinates.is_merely_bounded(rv) and (np.isfinite(parts[0]) | np.isfinite(parts[1])).all():
            found[rv] = SoftBounds(*parts)
    return found


def _metric(model: pm.Model, space: Space, normal: np.ndarray, soft: Mapping[Any, SoftBounds]) -> np.ndarray | None:
    """Return a root of the covariance of the normal draws, in the coordinates that the sampler moves in."""
    coordinates = Coordinates(model)
    vectors = pt.dmatrix()
    moved = vectorize_graph(coordinates.unconstrained(soft), {coordinates.theta: vectors})
    root = root_of_draws(program_of([vectors], [moved])(space.natural(normal.T).T)[0])
    return root if np.isfinite(root).all() and np.diag(root).all() else None


def _cores() -> int | None:
    """Count the cores to run chains on, where forking is cheap and safe. PyMC takes half for hyperthreads."""
    forks = multiprocessing.get_all_start_methods()[0] == "fork" == (multiprocessing.get_start_method(True) or "fork")
    if not forks or jax_is_running() or multiprocessing.current_process().daemon:
        return None
    return min(4, cores())


def _with_nuts(model: pm.Model, root: np.ndarray, draws: int, options: dict[str, Any], nuts: dict[str, Any]) -> bool:
    """Add NUTS with a known metric to the options, which leaves only the step size to tune; or say that it cannot."""
    point, tune = model.initial_point(), _TUNE if options.get("tune") is None else options["tune"]
    if (function := nuts_function(model, point, _LEAPFROGS * (options.get("chains") or 4) * (draws + tune))) is None:
        return False
    potential = RootPotential(root, function.dtype)
    step = pm.NUTS(
        model=model, potential=potential, logp_dlogp_func=function, initial_point=point, step_scale=1, **nuts
    )
    options.update(step=step, tune=tune)
    return True


def sampler_options(
    model: pm.Model, found: Calibrated, normal: np.ndarray | None, given: dict[str, Any], draws: int
) -> dict[str, Any]:
    """Return the arguments of `pm.sample`, a calibrated copy of the model among them.

    `normal` holds draws of theta from an approximate posterior.
    """
    options, space = {**given, "initvals": _by_name(given.get("initvals"))}, found.problem.space
    if not uses_defaults(given):
        copy = calibrated_model(model, found.calibration)
        return {**options, "model": copy, "step": step_for(given.get("step"), copy)}
    options["nuts_sampler"] = "pymc"
    if not any(np.ndim(given.get(key, 0)) for key in ("random_seed", "initvals")):
        options.setdefault("chains", max(4, given.get("cores") or 1))
    if "chains" in options and "mp_ctx" not in options:
        options.setdefault("cores", _cores())
    nuts: dict[str, Any] = {"target_accept": options.pop("target_accept", 0.9)}
    if "max_treedepth" in options:
        nuts["max_treedepth"] = options.pop("max_treedepth")
    normal = normal if normal is not None and normal.shape[1] <= _MOST_DENSE else None
    soft = {} if normal is None or "initvals" in given else _soft_transforms(model, space, normal)
    options["model"] = copy = calibrated_model(model, found.calibration, soft)
    if found.chain is not None:
        return {**options, "step": found.chain.nuts(copy, **nuts) if found.chain.compiled else None}
    root = None if normal is None else _metric(model, space, normal, soft)
    if root is not None and _with_nuts(copy, root, draws, options, nuts):
        return options
    return {**options, "init": "adapt_diag", **nuts} if set(step_kinds(copy)) == {pm.NUTS} else options
