"""Sample a calibrated model by independence Metropolis, from a proposal that its fit has already described.

Proposals do not depend on the chain, so they are evaluated in batches, with no gradient and nothing compiled.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from math import ceil
from time import perf_counter
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_scorematch.compat import from_groups, is_circular
from pymc_scorematch.covariance.units import FEW_UNITS
from pymc_scorematch.engine.coordinates import Coordinates
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import ConvergenceError, check_count, listing
from pymc_scorematch.labels import labelled
from pymc_scorematch.numerics.metropolis import Ellipsoid, LogDensity, adapt, chain
from pymc_scorematch.numerics.threads import in_order, quiet_blas
from pymc_scorematch.progress import progress
from pymc_scorematch.symbolic.batches import at_many_points
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.term import is_term

USE_NUTS = 'Use sampler="nuts".'
# Where the log prior is this much lower than near the fit, and 1 more for each parameter, the posterior has no mass.
_RULED_OUT = 50
_MOST_PARAMETERS = 150
_LEAST_EFFICIENCY = 0.05
# Numbers in each array of a batch, which keeps them in the processor's cache.
_BATCH = 2**15
_log = logging.getLogger("pymc")


@dataclass(frozen=True)
class Options:
    """The arguments of `pm.sample` that mean something here. `cores` and `initvals` are taken, and change no draw."""

    chains: int = 4
    tune: int = 1000
    random_seed: Any = None
    var_names: Sequence[str] | None = None
    progressbar: Any = True
    quiet: bool = False
    compute_convergence_checks: bool = True
    cores: int | None = None
    initvals: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        given = {name: value for name, value in given.items() if value is not None}
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise ValueError(
                f'sampler="independence" does not take {listing(unknown)}. It takes {listing(known, len(known))}. '
                "Leave that out, or use NUTS."
            )
        options = cls(**given)
        check_count("chains", options.chains)
        check_count("tune", options.tune, 100)
        return options


def _log_posterior(coordinates: Coordinates, problem: Problem, near: np.ndarray) -> LogDensity:
    model = coordinates.model
    others = [*model.basic_RVs, *(potential for potential in model.potentials if not is_term(potential))]
    graphs = [coordinates.log_density(part, jacobian=True) for part in (others, [*model.basic_RVs, *model.potentials])]
    rest, function = (at_many_points(coordinates.theta, graph, near) for graph in graphs)
    floor = np.nan_to_num(rest(near), nan=-np.inf).min() - _RULED_OUT - near.shape[1]
    size = max(_BATCH // sum(term.y.size for term in problem.terms), 1)

    def log_posterior(points: np.ndarray) -> np.ndarray:
        values = np.full(len(points), -np.inf)
        # A loss is lowest near the fit, so it cannot make up for such a prior. Far out it can take long to evaluate.
        log_prior = np.concatenate([rest(batch) for batch in np.split(points, range(size, len(points), size))])
        possible = np.flatnonzero(log_prior > floor)
        batches = [possible[start : start + size] for start in range(0, len(possible), size)]
        for batch, found in zip(batches, in_order(lambda i: function(points[batches[i]]), len(batches)), strict=True):
            values[batch] = found
        return values

    return log_posterior


def _box(coordinates: Coordinates, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of theta. An angle keeps to the one turn around its centre."""
    lower, upper = coordinates.box()
    is_angle = coordinates.where(lambda rv: is_circular(coordinates.model.rvs_to_transforms[rv]))
    return np.where(is_angle, centre - np.pi, lower), np.where(is_angle, centre + np.pi, upper)


def _data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    groups = {
        "observed_data": {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs},
        "constant_data": {variable.name: variable for variable in model.data_vars},
    }
    values = {key: dict(zip(graphs, evaluate(list(graphs.values())), strict=True)) for key, graphs in groups.items()}
    return {key: labelled(arrays, model) for key, arrays in values.items() if arrays}


def _variables(problem: Problem, thetas: np.ndarray, model: pm.Model, names: Any) -> dict[str, np.ndarray]:
    """Return the model's variables at draws of shape (chain, draw, p)."""
    space = problem.space
    values = space.stacked_variables(problem.basis.working(thetas.reshape(-1, thetas.shape[-1]).T).T)
    return {
        name: values[name].reshape(*thetas.shape[:2], *space.layout.shape(name)).astype(model[name].dtype)
        for name in space.layout.select(names)
    }


def sample_independently(draws: int, model: pm.Model, problem: Problem, normal: np.ndarray, options: Options) -> Any:
    """Return the groups of `pm.sample`. `normal` holds draws from an approximate posterior, in working coordinates."""
    check_count("draws", draws)
    if normal.shape[1] > _MOST_PARAMETERS:
        raise ConvergenceError(f"The independence sampler cannot mix with {normal.shape[1]} parameters. {USE_NUTS}")
    began, coordinates, points = perf_counter(), Coordinates(model), problem.space.natural(normal.T).T
    guess, target = Ellipsoid.of(points), _log_posterior(coordinates, problem, points[:2])
    tuning, *streams = np.random.default_rng(options.random_seed).spawn(1 + options.chains)
    show = bool(options.progressbar) and not options.quiet
    with quiet_blas(), progress("Sampling", None, show):
        box = _box(coordinates, guess.centre)
        tuned = adapt(target, guess, box, options.tune, tuning)
        if not tuned.efficiency:
            raise ConvergenceError(
                f"The model's log density is NaN or infinite at all of {options.tune} points around the fit. Check "
                "its priors, Potentials and observed variables with model.debug()."
            )
        if tuned.efficiency < max(_LEAST_EFFICIENCY, FEW_UNITS / options.tune):
            raise ConvergenceError(
                f"The independence sampler cannot mix here: after tuning, {options.tune} proposals are worth "
                f"{options.tune * tuned.efficiency:.0f} draws. The posterior is too far from normal. {USE_NUTS}"
            )
        steps = ceil(1.2 / tuned.efficiency)
        chains = [chain(tuned, box, target, draws, steps, rng) for rng in streams]
    stats = {name: np.array([each[name] for each in chains]) for name in chains[0]}
    index = {"chain": np.arange(options.chains), "draw": np.arange(draws)}
    posterior = labelled(_variables(problem, stats.pop("theta"), model, options.var_names), model, **index)
    acceptance, seconds = float(stats["acceptance_rate"].mean()), perf_counter() - began
    posterior.attrs.update(sampler="independence", acceptance_rate=acceptance, steps=steps, sampling_time=seconds)
    if not options.quiet:
        _log.info(
            f"Independence Metropolis accepted {acceptance:.0%} of its proposals, and made {steps} for each draw."
        )
    sample_stats = xr.Dataset({name: (list(index), value) for name, value in stats.items()}, index)
    return from_groups({"posterior": posterior, "sample_stats": sample_stats, **_data_groups(model)})
