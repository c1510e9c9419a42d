"""The fit of a varying intercept, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_scorematch.calibration.adjustment import Adjustment
from pymc_scorematch.checks.reliability import check_description
from pymc_scorematch.checks.standard_errors import check_edges, check_group_sizes, check_leverage, check_weights
from pymc_scorematch.covariance.sandwich import Settings, check_counts, quantile
from pymc_scorematch.covariance.units import FEW_UNITS
from pymc_scorematch.display import Summary, progress
from pymc_scorematch.effects.quadrature import GroupProblem, draw_effects
from pymc_scorematch.effects.sandwich import GroupSandwich, clusters_of_groups, group_sandwich
from pymc_scorematch.effects.solver import FAR, Solution, excess_dispersion, solve
from pymc_scorematch.errors import BoundaryWarning, ConvergenceError, interval_tails, report
from pymc_scorematch.fitting.estimate import Estimate
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.labels import Layout
from pymc_scorematch.losses.choice import remedies
from pymc_scorematch.storage.source import Origin

# A rate that is off by this factor matters if it moves an estimate by so many standard errors.
_OFF, _APART = 1.15, 2.5
# A rate far from the density's must also be so many of its own standard errors from it.
_CLEARLY = 2
# In standard errors: how far the longest rule may leave the estimate from where it would settle.
_UNSETTLED = 0.05


class GroupFit(Fit):
    """A `Fit` with a varying intercept. Its summary leaves the effects out, unless they are asked for by name.

    An effect's estimate is its mean given the data. Its standard error joins the spread about that mean and
    the error of the other estimates.
    """

    _has_row_gradients = False

    def __init__(
        self,
        problem: GroupProblem,
        settings: Settings,
        found: Solution,
        sandwich: GroupSandwich,
        attrs: Mapping[str, str],
        origin: Origin,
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
        super().__init__(problem, settings, estimate, attrs, origin, likelihood if exact else None, calibration)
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


def _check_limits(problem: GroupProblem, settings: Settings, found: Solution, unmeasured: np.ndarray) -> None:
    space, theta, name = problem.space, found.theta, problem.name
    check_edges(space, theta, np.flatnonzero(space.at_bound(theta)[:-1]))
    if not theta[-1]:
        report(
            "edge",
            f"sd_{name} is estimated as 0, the edge of its range: the groups differ no more than their rows would by "
            "chance. Every effect is 0, and the other estimates are those without the group term. The interval shows "
            "how large an sd the data allow; sample carries that doubt into the effects.",
            BoundaryWarning,
        )
    if settings.units.has_fewer_clusters(max(FEW_UNITS, len(theta) + 1)):
        report(
            "few groups",
            f"The standard errors rest on only {settings.units.count(problem)} groups or clusters, for {len(theta)} "
            f"parameters. They are rough, joint tests are unreliable, and sd_{name} tends to be too small. Prefer "
            f"sample, or make {name} an ordinary factor.",
        )
    if unmeasured.any():
        report(
            "unmeasured",
            f"{space.names(unmeasured)} rests on a single group or cluster, so the data cannot show its sampling "
            "error. Its standard error trusts the model, and is only a guide. Merge rare levels.",
        )
    if found.error > _UNSETTLED:
        amount = f"{found.error:.1g} standard errors" if np.isfinite(found.error) else "an unknown amount"
        report(
            "rough quadrature",
            f"The integral over the effects of {name} has not settled at {found.marginal.nodes} nodes, so the "
            f"estimates may be off by {amount}. Use sample.",
        )


def _shortfalls(problem: GroupProblem, settings: Settings, found: Solution, chosen: GroupSandwich) -> np.ndarray:
    """Return HC3's standard errors over the chosen ones, for all but the sd."""
    jackknife = group_sandwich(problem, replace(settings, cov_type="HC3"), found.theta, found.equations)
    wide, narrow = (np.linalg.norm(problem.space.natural(each.root), axis=1) for each in (jackknife, chosen))
    return (wide / narrow)[:-1]


def _distances_to_likelihood(exact: GroupProblem, settings: Settings, theta: np.ndarray) -> np.ndarray:
    """Return each estimate's distance from that of the `exact` likelihood, in the latter's standard errors."""
    try:
        found = solve(exact, theta)
    except ConvergenceError:
        return np.zeros(len(theta))
    root = group_sandwich(exact, settings, found.theta, found.equations).root
    return np.abs(exact.space.natural(theta - found.theta)) / np.linalg.norm(exact.space.natural(root), axis=1)


def _check_rate(
    problem: GroupProblem, settings: Settings, found: Solution, rate_se: float, effects: np.ndarray
) -> None:
    """Report a rate far from the one that the density implies, or a smaller gap that many rows make material."""
    theta, loss = found.theta, problem.terms[0].loss
    excess = excess_dispersion(problem, theta, effects, found.marginal.rate)
    gap, density = abs(np.log(excess)), problem.density(0, theta)
    if gap < np.log(_OFF):
        return
    if gap > max(np.log(FAR), _CLEARLY * rate_se):
        consequence = "The estimates are then not those of this family's mixed model."
    # A bounded loss is meant to part from the likelihood.
    elif loss.discrete and not loss.bounded and (exact := problem.with_likelihood(theta)):
        distances = _distances_to_likelihood(exact, settings, theta)
        if not distances.max() > _APART:
            return
        label = problem.space.labels[distances.argmax()]
        consequence = f"That puts {label} {distances.max():.1f} standard errors from maximum likelihood."
    else:
        return
    report(
        "dispersion",
        f"The responses are {'more' if excess > 1 else 'less'} dispersed than the family allows, given the effects of "
        f"{problem.name}: the learning rate is {1 / excess:.2g} times the one that the fitted density implies. "
        f"{consequence} {remedies(density, loss, too_wide=excess > 1)}",
    )


def fit_groups(
    problem: GroupProblem, settings: Settings, progressbar: bool, attrs: Mapping[str, str], origin: Origin
) -> GroupFit:
    """Estimate with the effects integrated out, report the estimate's limits, and label the result."""
    check_counts(problem)
    clusters_of_groups(problem, settings)
    check_group_sizes(problem.terms[0], problem.sizes, problem.name)
    problem = problem.conditioned()
    with progress("Fitting", None, progressbar):
        found = solve(problem)
        sandwich = group_sandwich(problem, settings, found.theta, found.equations)
        # The effects' means would follow the rows too closely for the checks.
        effects = np.random.default_rng(0).normal(found.theta[-1] * found.equations.mean, sandwich.own)
        _check_rate(problem, settings, found, sandwich.rate_se, effects)
    _check_limits(problem, settings, found, sandwich.unmeasured)
    if check_weights(problem):
        check_leverage(problem.space, settings, partial(_shortfalls, problem, settings, found, sandwich))
    check_description(problem.terms[0], problem.density_given(found.theta, effects[problem.codes]))
    return GroupFit(problem, settings, found, sandwich, attrs, origin)
