"""Sample the calibrated generalized posterior."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_scorematch.calibration.adjustment import Adjustment, adjust
from pymc_scorematch.calibration.calibrate import Calibrated, find_calibration
from pymc_scorematch.calibration.calibrated_model import calibration_of, check_fresh
from pymc_scorematch.calibration.notes import posterior_attrs
from pymc_scorematch.compat import get_group, has_group
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.engine.coordinates import Coordinates
from pymc_scorematch.engine.model import ModelProblem, term_data
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.errors import ConvergenceError, check_choice
from pymc_scorematch.fitting.estimate import Estimate, penalised
from pymc_scorematch.optimiser.search import sandwich
from pymc_scorematch.posterior.checks import check_description, check_plateau, check_spread
from pymc_scorematch.posterior.predictive import add_log_likelihood, add_observed_data
from pymc_scorematch.posterior.tuning import sampler_options, uses_defaults
from pymc_scorematch.symbolic.program import program_of
from pymc_scorematch.term import model_terms

_MOST_CHECKED = 500


def _approximation(problem: Problem, adjustment: Adjustment) -> Estimate | None:
    """Return the posterior's mode and the covariance that its curvature implies, if it has a mode."""
    prior = problem.penalty(use_prior=True)
    if prior is not None and not adjustment.pooled:
        with suppress(ConvergenceError):
            return penalised(problem, replace(adjustment, meat=adjustment.bread), prior, np.zeros(0, dtype=bool))
    return None


def _thetas(posterior: Any, model: pm.Model, problem: Problem, near: np.ndarray) -> np.ndarray:
    """Return evenly spaced draws of each chain as (chain, draw, p), in the problem's working coordinates."""
    program = program_of(model.free_RVs, [Coordinates(model).theta_of_variables(problem.space.natural(near))])
    stride = -(-posterior.sizes["draw"] // _MOST_CHECKED)
    chains = zip(*(posterior[rv.name].to_numpy()[:, ::stride] for rv in model.free_RVs), strict=True)
    natural = np.array([[program(*draw)[0] for draw in zip(*chain, strict=True)] for chain in chains])
    return problem.basis.working(natural.reshape(-1, len(near)).T).T.reshape(natural.shape)


def _check(
    idata: Any,
    model: pm.Model,
    problem: Problem,
    adjustment: Adjustment,
    mode: Estimate | None,
    normal: np.ndarray | None,
) -> None:
    posterior = get_group(idata, "posterior")
    if all(rv.name in posterior for rv in model.free_RVs):
        thetas = _thetas(posterior, model, problem, adjustment.centre)
        check_plateau(problem, adjustment, adjustment.centre if mode is None else mode.theta, thetas)
        if normal is not None:
            check_spread(problem, normal, thetas)


def _sample_as_it_stands(draws: int, model: pm.Model, kwargs: dict[str, Any]) -> Any:
    terms = [term_data(term) for term in model_terms(model)]
    idata = pm.sample(draws, model=model, **kwargs)
    if has_group(idata, "posterior"):
        rates = np.array([term.learning_rate for term in terms])
        idata.posterior.attrs.update(posterior_attrs(terms, Settings(calibration=None), rates))
        if (kwargs.get("idata_kwargs") or {}).get("log_likelihood", True):
            add_log_likelihood(idata, model)
        # The check needs the loss's own minimum, which a model sampled this way need not have.
        with suppress(ConvergenceError, ValueError):
            if any(term.loss.bounded for term in terms):
                problem = ModelProblem(model).conditioned()
                adjustment = adjust(problem, sandwich(problem, Settings()), None)
                _check(idata, model, problem, adjustment, _approximation(problem, adjustment), None)
    return idata


def _sample_calibrated(draws: int, model: pm.Model, found: Calibrated, kwargs: dict[str, Any]) -> Any:
    problem, adjustment = found.problem, found.calibration.adjustment
    mode, normal = _approximation(problem, adjustment), None
    if mode is not None:
        # These draws only tune the sampler and the checks, so they need no seed from the user.
        normal = problem.space.normal_draws(mode.theta, mode.root, 4000, np.random.default_rng(0))
        start = problem.space.variables(normal.mean(axis=0))
        found = replace(found, calibration=replace(found.calibration, start={n: start[n] for n in problem.space.free}))
    # A parameter outside the loss may be far from normal, and is left to PyMC's adaptation.
    idata = pm.sample(
        draws, **sampler_options(model, found, normal if problem.reads.any(axis=0).all() else None, kwargs, draws)
    )
    if has_group(idata, "posterior"):
        idata.posterior.attrs.update(found.calibration.attrs)
        _check(idata, model, problem, adjustment, mode, normal)
    return idata


def sample(
    draws: int = 1000,
    *,
    calibration: str | None = "curvature",
    cluster: Any = None,
    cov_type: str = "HC0",
    model: pm.Model | None = None,
    **kwargs: Any,
) -> Any:
    """Calibrate a model and sample its generalized posterior.

    Unless `kwargs` choose a sampler, this runs four chains of PyMC's NUTS from the estimate, with the
    sandwich as their metric, 150 tuning steps and ``target_accept=0.9``. It warns if chains reach the plateau
    of a bounded loss, if the posterior's spread is far from the sandwich's, or if the density at its centre
    does not describe the data.

    Parameters
    ----------
    draws : int
    calibration : {"curvature", "magnitude", None}
        See `calibrate`. None samples the Potential as it stands, whose intervals do not cover.
    cluster, cov_type
        As in `fit_map`.
    model : pm.Model, optional
        A model from `calibrate` is sampled with the calibration that it has.
    **kwargs
        Passed to ``pm.sample``. A `step` is made again for the calibrated model, with the same arguments.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns, with `observed_data` filled in. ``posterior.attrs`` holds
        `calibration`, `learning_rate` and `calibration_from_pilot`. A term enters `log_likelihood` only with
        ``loss="likelihood"``, a learning rate of 1 and ``calibration=None``, which make an ordinary posterior.
    """
    check_choice("calibration", calibration, ["curvature", "magnitude", None])
    model = pm.modelcontext(model)
    for term in model_terms(model):
        term.data()
    carried = calibration_of(model)
    if (cluster is not None or cov_type != "HC0") and (calibration is None or carried is not None):
        raise ValueError("cluster and cov_type act through the calibration. Pass them where the model is calibrated.")
    if carried is not None:
        check_fresh(model)
        model.logp(vars=model.free_RVs[:1])  # A model straight from `calibrate` also watches the one that it came from.
        model = carried.in_order(model)
        idata = _sample_calibrated(
            draws, model, Calibrated(carried, ModelProblem(model).in_basis(carried.basis)), kwargs
        )
    elif calibration is None:
        idata = _sample_as_it_stands(draws, model, kwargs)
    else:
        seed, progressbar = _one_seed(kwargs.get("random_seed")), bool(kwargs.get("progressbar", True))
        later = (kwargs.get("chains") or 4) * (draws + (kwargs.get("tune") or 1000)) if uses_defaults(kwargs) else 0
        found = find_calibration(model, calibration, cluster, cov_type, seed, progressbar, later)
        idata = _sample_calibrated(draws, model, found, kwargs)
    if has_group(idata, "posterior"):
        add_observed_data(idata, model)
        check_description(idata.posterior, model)
    return idata


def _one_seed(random_seed: Any) -> Any:
    """The pilot has one chain, so it cannot use a seed for each of the main run's."""
    return int(random_seed[0]) if np.ndim(random_seed) else random_seed
