"""`fit_map`, and the steps that it shares with `Regression.fit`: estimate, check, and label the result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_scorematch.calibration.calibrated_model import calibration_of
from pymc_scorematch.checks.reliability import check_description
from pymc_scorematch.checks.standard_errors import check_covariance, check_estimate, check_weights
from pymc_scorematch.covariance.neighbours import dependence, dependence_in
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.display import progress
from pymc_scorematch.effects.roles import few_latent_values
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.problem import Problem, TotalLoss
from pymc_scorematch.errors import UnidentifiedError, gathered, listing, report
from pymc_scorematch.fitting.estimate import Estimate, as_solved, estimate
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.numerics.threads import quiet_blas
from pymc_scorematch.storage.source import ModelOrigin, Origin
from pymc_scorematch.term import Statement, statement_of

# The loss rises by 1 in a step of 1.4 standard errors. Four times the expected rise is that of twice the distance.
_SLIGHT_RISE, _FAR_ABOVE = 1, 4


def _check_stretch(problem: Problem, found: Estimate) -> None:
    """Report a mode at which the plain loss stands far above both the stretched one and its own parabola."""
    adjustment, theta = found.adjustment, found.theta
    if adjustment.pooled or not adjustment.moved.size:
        return
    plain, offset = TotalLoss(problem, adjustment.rates), theta - adjustment.centre
    offset[adjustment.moved] = np.linalg.solve(adjustment.matrix, offset[adjustment.moved])
    lowest = plain.value(adjustment.centre)
    expected = max(offset @ adjustment.bread @ offset / 2, plain.value(adjustment.apply(theta)) - lowest)
    if plain.value(theta) - lowest > _SLIGHT_RISE + _FAR_ABOVE * expected:
        report(
            "overstretched",
            "The priors put the estimate where the loss is far from quadratic, so the curvature calibration misplaces "
            'it, and neither it nor its standard error is reliable. Use calibration="magnitude".',
        )


def fit_problem(
    problem: Problem, settings: Settings, progressbar: bool, attrs: Mapping[str, str], origin: Origin
) -> Fit:
    """Estimate, report the estimate's limits, and label the result."""
    with progress("Fitting", None, progressbar), quiet_blas(len(problem.space.start)):
        problem = problem.conditioned(None if settings.roles is None else settings.roles.shared)
        found = estimate(problem, settings)
    check_estimate(problem, found.theta, found.unmeasured, found.sandwich)
    _check_stretch(problem, found)
    if found.needs_priors:
        report(
            "needs priors",
            "The data alone cannot give these estimates and their errors: there is an empty cell, a collinear column, "
            "or more parameters than rows or clusters. The priors identify the fit, so try others too.",
        )
    for index, term in enumerate(problem.terms):
        check_description(term, problem.density(index, found.theta))
    if check_weights(problem):
        solved, its_settings, _ = as_solved(problem, settings)
        check_covariance(solved, its_settings, found.sandwich)
    fit = Fit(problem, settings, found, attrs, origin)
    roots = fit._record["roots"]
    if missing := [name for name in roots if name not in problem.space.free and np.isnan(roots[name].sum())]:
        report(
            "no derivative",
            f"{listing(missing)} has no derivative at the estimate, so its standard error is missing. Use sample, "
            "bootstrap or fit.to_arviz() for its uncertainty.",
        )
    return fit


def checked_fit(statement: Statement, use_prior: bool, cluster: Any, fitting: Callable[[], Fit]) -> Fit:
    """Run a fit between a formula's own checks, and keep in it all that was found."""
    with gathered() as findings, statement.checking(use_prior):
        fit = fitting()
        statement.check_estimate(fit._record["values"], cluster)
    fit._keep(findings)
    return fit


def fit_map(
    model: pm.Model | None = None,
    *,
    use_prior: bool = True,
    calibration: str | None = "curvature",
    cov_type: str = "HC0",
    cluster: Any = None,
    neighbours: Any = None,
    initvals: Mapping[Any, Any] | None = None,
    progressbar: bool = True,
) -> Fit:
    """Find the mode of the generalized posterior, with sandwich standard errors.

    Parameters
    ----------
    model : pm.Model, optional
        A model with at least one `score_matching` term.
    use_prior : bool
        False gives the plain score-matching estimator. It ignores the priors, except for their supports, and any
        Potential that is not from `score_matching`. Ordinary observed variables keep their likelihood.
    calibration : {"curvature", "magnitude", None}
        How the loss is weighed against the priors; see `calibrate`. None leaves the loss uncalibrated, and finds the
        point that ``pm.find_MAP`` looks for.
    cov_type : {"HC0", "HC1", "HC3"}
        HC0 is the plain sandwich. With n rows and p parameters, HC1 multiplies it by n / (n - p), or with G clusters by
        G / (G - 1) * (n - 1) / (n - p). HC3 is the one-step jackknife over rows or clusters, with t intervals on n - p
        or G - 1 degrees of freedom; with d responses, on n - 2 p / d. Use it with few rows or clusters.
    cluster : array of labels, or dict of them by term, optional
        Rows with the same label may be dependent. The model of a `Regression` uses its `cluster` by default.
    neighbours : graph, optional
        Rows that it joins may be dependent, as in `Regression`. By default it is the graph of any `Field`.
    initvals : dict, optional
        Starting values by name, on the untransformed scale.
    progressbar : bool

    Returns
    -------
    Fit

    Raises
    ------
    ConvergenceError
        If some parameters have no finite, unique estimate. The message names them.

    References
    ----------
    Xu, Scealy, Wood and Zou (2022), "Generalized Score Matching for Regression", arXiv:2203.09864.

    MacKinnon and White (1985), "Some heteroskedasticity-consistent covariance matrix estimators with improved finite
    sample properties", Journal of Econometrics 29.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> with pm.Model() as model:
    ...     density = pms.MeanCMP(pm.Normal("log_mu", 0, 2), nu=pm.HalfNormal("nu", 2))
    ...     term = pms.score_matching("art", density, observed=students["art"], loss="efficient")
    >>> pms.fit_map(model).summary()[["estimate", "se"]].round(2)
            estimate    se
    log_mu      0.52  0.04
    nu          0.22  0.06
    """
    model = pm.modelcontext(model)
    statement = statement_of(model)
    if calibration is None and calibration_of(model) is not None:
        raise ValueError("This model is already calibrated. Fit the original model, or use pm.find_MAP on this one.")
    discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
    if discrete:
        raise ValueError(
            f"The model has discrete free variables ({listing(discrete)}), in which the loss has no derivatives. "
            "Sum them out, fix them, or use sample."
        )
    problem = ModelProblem(model, initvals)
    cluster = dependence_in(model, statement, dependence(cluster, neighbours))
    settings = Settings(use_prior, calibration, cov_type, Units.of(cluster, problem))
    if problem.hierarchy and use_prior and calibration is not None:
        raise UnidentifiedError(
            f"The prior of {listing(problem.hierarchy)} has parameters of its own. The joint mode of such a "
            "hierarchical model is degenerate, with the group sd at 0. Use sample."
        )
    if use_prior and calibration is not None:
        settings = replace(settings, roles=few_latent_values(problem, settings))
    fitting = partial(fit_problem, problem, settings, progressbar, statement.attrs, ModelOrigin.of(model))
    return checked_fit(statement, use_prior, cluster, fitting)
