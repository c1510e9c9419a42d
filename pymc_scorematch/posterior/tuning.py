"""Defaults for NUTS that use what the calibration has already found.

PyMC's usual jitter can throw a chain onto the plateau of a bounded loss. And at large counts the
intercept and nu lie on a thin straight ridge, which defeats a diagonal metric, and which a log
transform of nu would bend.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_scorematch.calibration.calibrate import Calibrated
from pymc_scorematch.calibration.calibrated_model import calibrated_model
from pymc_scorematch.compat import RootPotential, step_for, step_kinds
from pymc_scorematch.graphs.program import program_of
from pymc_scorematch.matrices import root_of_draws
from pymc_scorematch.problems.coordinates import Coordinates
from pymc_scorematch.problems.space import Space

# Any of these means that the user has views on how the sampler should run.
_OWN_SAMPLER = {"step", "init", "nuts", "nuts_sampler_kwargs", "backend", "compile_kwargs"}
_MOST_DENSE = 400


def _by_name(initvals: Any) -> Any:
    """Key initial values by name, which means the same in a copy of the model."""
    if isinstance(initvals, Mapping):
        return {getattr(key, "name", key): value for key, value in initvals.items()}
    return initvals if initvals is None else [_by_name(each) for each in initvals]


def _idle_transforms(model: pm.Model, space: Space, normal: np.ndarray) -> list[Any]:
    """List the variables that stay 8 sd away from their bounds, and so can move on their natural scale."""
    mean, coordinates = normal.mean(axis=0), Coordinates(model)
    clear = np.minimum(mean - space.lower, space.upper - mean) > 8 * normal.std(axis=0)
    return [rv for rv, where in coordinates.slices.items() if coordinates.is_merely_bounded(rv) and clear[where].all()]


def _metric(model: pm.Model, space: Space, normal: np.ndarray) -> np.ndarray | None:
    """Return a root of the covariance of the normal draws, in the coordinates that the sampler moves in."""
    coordinates = Coordinates(model)
    program = program_of([coordinates.theta], [coordinates.unconstrained()])
    root = root_of_draws(np.array([program(theta)[0] for theta in space.natural(normal.T).T]))
    return root if np.isfinite(root).all() and np.diag(root).all() else None


def sampler_options(
    model: pm.Model, found: Calibrated, normal: np.ndarray | None, given: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments of `pm.sample`, a calibrated copy of the model among them.

    `normal` holds draws of theta from an approximate posterior.
    """
    options, space = {**given, "initvals": _by_name(given.get("initvals"))}, found.problem.space
    if _OWN_SAMPLER & set(given) or given.get("nuts_sampler") not in (None, "pymc"):
        copy = calibrated_model(model, found.calibration)
        return {**options, "model": copy, "step": step_for(given.get("step"), copy)}
    options["nuts_sampler"] = "pymc"
    if not any(np.ndim(given.get(key, 0)) for key in ("random_seed", "initvals")):
        options.setdefault("chains", max(4, given.get("cores") or 1))
    nuts: dict[str, Any] = {"target_accept": options.pop("target_accept", 0.9)}
    if "max_treedepth" in options:
        nuts["max_treedepth"] = options.pop("max_treedepth")
    dense = normal is not None and normal.shape[1] <= _MOST_DENSE
    idle = _idle_transforms(model, space, normal) if normal is not None and dense and "initvals" not in given else []
    options["model"] = copy = calibrated_model(model, found.calibration, idle)
    if found.chain is not None:
        return {**options, "step": found.chain.nuts(copy, **nuts) if found.chain.compiled else None}
    if set(step_kinds(copy)) != {pm.NUTS}:
        return options
    if normal is not None and dense and (root := _metric(copy, space, normal)) is not None:
        step = pm.NUTS(copy.value_vars, potential=RootPotential(root, pytensor.config.floatX), model=copy, **nuts)
        return {**options, "step": step}
    return {**options, "init": "adapt_diag", **nuts}
