"""The fit of a varying intercept, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_scorematch.calibration.adjustment import Adjustment
from pymc_scorematch.checks.findings import Finding, report
from pymc_scorematch.checks.reliability import term_findings
from pymc_scorematch.checks.standard_errors import (
    about_coordinates,
    edge_findings,
    leverage_findings,
    small_group_findings,
    weight_findings,
)
from pymc_scorematch.covariance.sandwich import Settings, check_counts, quantile
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.zeros import ZeroInflated
from pymc_scorematch.effects.problem import GroupProblem
from pymc_scorematch.effects.quadrature import draw_effects
from pymc_scorematch.effects.rate import FAR, excess_dispersion
from pymc_scorematch.effects.sandwich import GroupSandwich, clusters_of_groups, group_sandwich
from pymc_scorematch.effects.solver import Solution, solve
from pymc_scorematch.errors import ConvergenceError, interval_tails
from pymc_scorematch.fitting.estimate import Estimate
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.labels import Layout
from pymc_scorematch.losses.advice import remedies
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.progress import progress
from pymc_scorematch.storage.source import Origin
from pymc_scorematch.tables import Summary

_FEW_GROUPS = 10
# A rate that is off by this factor matters if it moves an estimate by so many standard errors.
_OFF, _APART = 1.15, 2.5


class GroupFit(Fit):
    """A `Fit` with a varying intercept. Its summary leaves the effects out, unless they are asked for by name.

    An effect's estimate is its mean given the data. Its standard error joins the spread about that mean and
    the error of the other estimates.
    """

    def __init__(
        self,
        problem: GroupProblem,
        settings: Settings,
        found: Solution,
        sandwich: GroupSandwich,
        attrs: Mapping[str, str],
        origin: Origin,
        cautions: Sequence[str],
    ) -> None:
        theta, rate, equations = found.theta, found.marginal.rate, found.equations
        bread = equations.jacobian[:-1, :-1]
        exact = problem.terms[0].loss.is_likelihood
        adjustment = Adjustment(None if exact else "magnitude", np.array([rate]), theta, bread, bread, pooled=True)
        likelihood = {"value": -equations.value, "aic": 2 * (len(theta) + equations.value), "shortfall": 0.0}
        estimate = Estimate(theta, sandwich.root, adjustment, sandwich.unmeasured)
        (name,) = problem.effects.dims
        calibration = (
            f"Groups: {problem.count} of {problem.name}, integrated out at {found.marginal.nodes} nodes with "
            f"learning rate {rate:.4g}; their effects are {name}"
        )
        super().__init__(
            problem, settings, estimate, attrs, origin, likelihood if exact else None, cautions, calibration
        )
        record = self._record
        record["values"][name], record["roots"][name] = theta[-1] * equations.mean, sandwich.effects_root
        record["groups"] = {"effect": name, "dims": problem.effects.dims, "coords": problem.effects.coords}
        record["groups"] |= {key: getattr(sandwich, key) for key in ("own", "variance_se", "total", "shortfall")}

    @cached_property
    def _layout(self) -> Layout:
        record, groups = self._record, self._record["groups"]
        return Layout(record["dims"] | groups["dims"], record["coords"] | groups["coords"])

    def _own_sd(self, name: str) -> np.ndarray | float:
        return self._record["groups"]["own"] if name == self._record["groups"]["effect"] else 0.0

    def summary(self, var_names: str | Sequence[str] | None = None, *, ci_prob: float = 0.95) -> Summary:
        """Return the table of `Fit.summary`. The group sd has a skewed interval, and no test against 0."""
        table = super().summary(var_names, ci_prob=ci_prob)
        groups = self._record["groups"]
        name = self._record["free"][-1]
        if name in table.index:
            steps = np.array([quantile(self.df, tail) for tail in interval_tails(ci_prob)]) * groups["variance_se"]
            variance, total = self._record["values"][name] ** 2, groups["total"]
            ends = variance - total + (total + groups["shortfall"]) * np.exp(steps / total)
            ends = np.clip(ends, [0, variance], [variance, np.inf])
            table.loc[name, ["z", "p_value", "ci_lower", "ci_upper"]] = np.nan, np.nan, *np.sqrt(ends)
            table.attrs["notes"][-1] += f"; that of {name} is skewed, as a variance's is"
        return table

    def _draws_at(self, thetas: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        record, name = self._record, self._record["groups"]["effect"]
        scale = np.maximum(np.linalg.norm(record["theta_root"], axis=1), 1e-300)
        noise = np.linalg.lstsq(record["theta_root"] / scale[:, None], ((thetas - record["theta"]) / scale).T)[0]
        effects = rng.normal(record["values"][name] + (record["roots"][name] @ noise).T, self._own_sd(name))
        return super()._draws_at(thetas, rng) | {name: effects}

    def _fitted_density(self, term: int, rng: np.random.Generator) -> Any:
        """Draw each effect given its group. Their means would have absorbed a part of the residuals."""
        problem, _, theta = source_of(self)
        assert isinstance(problem, GroupProblem)
        (rate,) = self.learning_rates.values()
        return problem.density_given(theta, draw_effects(problem, theta, rate, rng))


def _limit_findings(
    problem: GroupProblem, settings: Settings, found: Solution, unmeasured: np.ndarray
) -> list[Finding]:
    space, theta, name = problem.space, found.theta, problem.name
    findings = edge_findings(space, theta, np.flatnonzero(space.at_bound(theta)[:-1]))
    if not theta[-1]:
        findings.append(Finding("zero sd", {"name": name}))
    if settings.units.has_fewer_clusters(max(_FEW_GROUPS, len(theta) + 1)):
        count = settings.units.count(problem)
        findings.append(Finding("few groups", {"name": name, "count": count, "parameters": len(theta)}))
    findings += about_coordinates("single group", space, unmeasured)
    if found.error > 0.05:
        findings.append(
            Finding("rough quadrature", {"name": name, "nodes": found.marginal.nodes, "error": found.error})
        )
    return findings


def _shortfalls(problem: GroupProblem, settings: Settings, found: Solution, chosen: GroupSandwich) -> np.ndarray:
    """Return HC3's standard errors over the chosen ones, for all but the sd."""
    jackknife = group_sandwich(problem, replace(settings, cov_type="HC3"), found.theta, found.equations)
    wide, narrow = (np.linalg.norm(problem.space.natural(each.root), axis=1) for each in (jackknife, chosen))
    return (wide / narrow)[:-1]


def _distances_to_likelihood(
    problem: GroupProblem, settings: Settings, theta: np.ndarray, density: BaseDensity
) -> np.ndarray:
    """Return each estimate's distance from that of maximum likelihood, in the latter's standard errors."""
    exact = problem.with_terms([replace(problem.terms[0], loss=LikelihoodLoss(isinstance(density, ZeroInflated)))])
    try:
        found = solve(exact, theta)
    except ConvergenceError:
        return np.zeros(len(theta))
    root = group_sandwich(exact, settings, found.theta, found.equations).root
    return np.abs(problem.space.natural(theta - found.theta)) / np.linalg.norm(problem.space.natural(root), axis=1)


def _rate_findings(
    problem: GroupProblem, settings: Settings, found: Solution, rate_se: float, effects: np.ndarray
) -> list[Finding]:
    """Find a rate far from the one that the density implies, or a smaller gap that many rows make material."""
    theta, loss = found.theta, problem.terms[0].loss
    excess = excess_dispersion(problem, theta, effects, found.marginal.rate)
    gap, density = abs(np.log(excess)), problem.density(0, theta)
    if gap < np.log(_OFF):
        return []
    facts = {"name": problem.name, "side": "more" if excess > 1 else "less", "ratio": 1 / excess}
    facts["remedy"] = remedies(density, loss, too_wide=excess > 1)
    if gap > max(np.log(FAR), 2 * rate_se):
        return [Finding("rate far", facts)]
    # A bounded loss is meant to part from the likelihood.
    if not loss.discrete or loss.bounded or not density.has_normaliser:
        return []
    distances = _distances_to_likelihood(problem, settings, theta, density)
    facts |= {"label": problem.space.labels[distances.argmax()], "distance": distances.max()}
    return [Finding("rate off", facts)] if distances.max() > _APART else []


def fit_groups(
    problem: GroupProblem, settings: Settings, progressbar: bool, attrs: Mapping[str, str], origin: Origin
) -> GroupFit:
    """Estimate with the effects integrated out, warn of the estimate's limits, and label the result."""
    check_counts(problem)
    clusters_of_groups(problem, settings)
    report(small_group_findings(problem.terms[0], problem.sizes, problem.name))
    problem = problem.conditioned()
    with progress("Fitting", None, progressbar):
        found = solve(problem)
        sandwich = group_sandwich(problem, settings, found.theta, found.equations)
        # The effects' means would follow the rows too closely for the checks.
        effects = np.random.default_rng(0).normal(found.theta[-1] * found.equations.mean, sandwich.own)
        findings = _rate_findings(problem, settings, found, sandwich.rate_se, effects)
    findings += _limit_findings(problem, settings, found, sandwich.unmeasured)
    findings += leverage_findings(problem.space, settings, partial(_shortfalls, problem, settings, found, sandwich))
    density = problem.density_given(found.theta, effects[problem.codes])
    findings += term_findings(problem.terms[0], density) + weight_findings(problem)
    return GroupFit(problem, settings, found, sandwich, attrs, origin, report(findings))
