"""Calibration for a loss that needs its priors, as one with group effects does.

At a point estimate the effects have absorbed the residuals, so the meat would be too small. Here the bread
H and the meat K are averages over draws of the posterior. The rate is w = sum H_jj / sum K_jj over the
effects, which for varying intercepts is sum E[rho''] / sum E[rho'^2] in their predictor. No effect is
stretched: the curvature adjustment acts on the shared parameters, with the effects integrated out.

The effects may split the rows into many independent units. The posterior of an effect that rests on a few rows is
neither normal nor exactly calibrated, so means of the rows' own products would understate the meat. Let a_g be a unit's
share of the gradient of minus the log posterior, less the part that is linear in the effects. The meat is then
sum E[a_g] E[a_g]', and Louis's identity takes sum Var[a_g] off the bread. The moments are over posterior draws.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_scorematch.calibration.adjustment import Adjustment, curvature_matrix
from pymc_scorematch.covariance.sandwich import Roles, Settings
from pymc_scorematch.covariance.units import FEW_UNITS, ROWS
from pymc_scorematch.engine.problem import Expansion, Objective, Penalised, Problem, TotalLoss
from pymc_scorematch.errors import ConvergenceError, DataError, UnidentifiedError
from pymc_scorematch.numerics.jacobians import summing
from pymc_scorematch.numerics.matrices import ROUNDING, Spectrum, block, positive_part, relative_spectrum
from pymc_scorematch.optimiser.newton import Newton

# Groups are small below this many rows.
SMALL = 12
_LEAST_UNITS = 20
# A meat over units needs so many for each shared parameter, and so many for each effect that crosses them.
_PER_SHARED, _PER_CROSSING = 5, 4

# The shared parameters explain much of an effect's curvature from the first share on, and all of it from the second.
_MUCH_EXPLAINED, _ALL_EXPLAINED = 0.25, 1 - 1e-6


def _gradients(problem: Problem, theta: np.ndarray) -> Iterator[tuple[int, np.ndarray, Any]]:
    """Yield a term, some rows' places among those of all terms, and their gradients."""
    for term, places in enumerate(ROWS.of_rows(problem)):
        yield from ((term, places[rows], gradients) for rows, gradients in problem.row_gradients(term, theta))


def _by_row(problem: Problem, arrays: Any) -> np.ndarray:
    return np.concatenate([arrays[first] for first, *_ in problem.row_sets()])


def _components(reads: Any, prior: np.ndarray, members: Any) -> list[np.ndarray]:
    """Number the rows and the effects by the sets that the rows' reads, the prior and the clusters join."""
    edges = sparse.block_array([[reads, members], [sparse.csr_array(prior), None]], format="coo")
    rows, size = reads.shape[0], reads.shape[0] + edges.shape[1]
    graph = sparse.coo_array((edges.data, (edges.row, rows + edges.col)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1][: edges.shape[0]]
    return np.split(np.unique(labels, return_inverse=True)[1], [rows])


@dataclass(frozen=True)
class EffectUnits:
    """The coordinates `local` to the units, and sparse maps from the rows and from those coordinates to the units."""

    local: np.ndarray
    of_rows: Any
    of_local: Any
    are_small: bool

    @classmethod
    def find(cls, problem: Problem, settings: Settings, theta: np.ndarray, prior: np.ndarray) -> "EffectUnits | None":
        """Return the units of the largest variable of effects, and of any others that leave them much as they are.

        There are none if they would be few, or if many other effects cross them. `prior` is the prior's curvature.
        """
        assert settings.roles is not None
        roles, copies = settings.roles, _by_row(problem, [term.copies for term in problem.terms])
        weights = _by_row(problem, [term.frequencies for term in problem.terms])
        entries = ((places, *gradients.nonzero()) for _, places, gradients in _gradients(problem, theta))
        pairs = [(places[rows], columns) for places, rows, columns in entries]
        rows, columns = map(np.concatenate, zip(*pairs, strict=True))
        reads = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(copies), len(theta)))
        codes = _by_row(problem, settings.units.of_rows(problem))
        members = summing(codes).T
        found, local, were_small = None, np.zeros(0, dtype=int), False
        for pool in sorted((np.intersect1d(pool, roles.effects) for pool in roles.pools), key=len, reverse=True):
            tried = np.union1d(local, pool)
            of_rows, of_local = _components(reads[:, tried], prior[np.ix_(tried, tried)], members)
            has_effect = np.isin(of_rows, of_local)
            count = len(np.unique(of_rows[has_effect]))
            are_small = bool(copies[has_effect].sum() < SMALL * count)
            if count < max(_LEAST_UNITS, _PER_SHARED * len(roles.shared)) or (were_small and not are_small):
                continue
            local, were_small, size = tried, are_small, max(of_rows.max(), of_local.max()) + 1
            # The copies of a row that stands alone are units of their own.
            alone = np.where(has_effect, 1, np.maximum(settings.units.repeats(problem)[codes], 1e-300))
            if len(roles.effects) - len(local) <= count / _PER_CROSSING:
                sums = summing(of_rows, weights / np.sqrt(alone), size), summing(of_local, 1.0, size)
                found = cls(local, *sums, are_small)
        return found

    def moments(
        self, problem: Problem, rates: np.ndarray, draws: np.ndarray, of_loss: Any, of_prior: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return sum E[a_g] E[a_g]' and sum Var[a_g].

        a_g is `of_loss` times the gradient of the unit's rows, plus `of_prior` times that of its effects' prior.
        """
        prior, shares = problem.penalty(use_prior=True), []
        assert prior is not None
        for theta in draws:
            by_row = np.zeros((self.of_rows.shape[1], len(of_loss)))
            for term, places, gradients in _gradients(problem, theta):
                by_row[places] += rates[term] * (gradients @ of_loss.T)
            shares.append(self.of_rows @ by_row + self.of_local @ (of_prior * prior.gradient(theta)[self.local]).T)
        means = np.mean(shares, axis=0)
        apart = (shares - means).reshape(-1, len(of_loss))
        variance = apart.T @ apart / (len(draws) - 1)
        inflation = len(means) / (len(means) - len(of_loss))
        return inflation * (means.T @ means - variance / len(draws)), variance


class Averages(NamedTuple):
    """The mean of some draws, and the mean bread and meat at them. `own` is the meat's diagonal for the rate."""

    theta: np.ndarray
    bread: np.ndarray
    meat: np.ndarray
    own: np.ndarray


def _at_least(matrix: np.ndarray, floor: np.ndarray) -> np.ndarray:
    values, _, dual = relative_spectrum(matrix, floor)
    return dual * np.maximum(values, 1) @ dual.T


@dataclass(frozen=True)
class _InPolarCoordinates:
    """Minus the log prior, with each set of coordinates in `rays` measured by its direction and its log length.

    If the loss reads only the direction, the plain prior would shrink the length to 0, where there is none. The
    Jacobian, length^size, moves the mode to where the mass is.
    """

    prior: Objective
    rays: Sequence[np.ndarray]

    def value(self, theta: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return self.prior.value(theta) - sum(len(ray) * np.log(np.linalg.norm(theta[ray])) for ray in self.rays)

    def expand(self, theta: np.ndarray) -> Expansion:
        gradient, hessian = map(np.array, self.prior.expand(theta)[1:])
        for ray in self.rays:
            size, square = len(ray), theta[ray] @ theta[ray]
            gradient[ray] -= size * theta[ray] / square
            hessian[np.ix_(ray, ray)] += size * (2 * np.outer(theta[ray], theta[ray]) / square - np.eye(size)) / square
        return Expansion(self.value(theta), gradient, hessian)


class Pooling:
    """A problem whose settings have roles."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        prior = problem.penalty(use_prior=True)
        assert prior is not None and settings.roles is not None
        self.problem, self.settings = problem, settings
        self.prior: Objective = prior
        self.roles: Roles = settings.roles
        self.free = np.union1d(self.roles.shared, self.roles.effects)
        self._check_information()

    def _check_information(self) -> None:
        problem, units = self.problem, self.settings.units
        if any(not np.ptp(term.y[term.frequencies > 0], axis=0).any() for term in problem.terms):
            raise ConvergenceError(
                f"A response is constant, so {problem.space.names(problem.in_loss)} have no finite estimate and "
                "the loss has no spread to calibrate by. Check the data."
            )
        if units.has_fewer_clusters(FEW_UNITS):
            raise DataError(
                f"Only {units.cluster_count} clusters are too few to calibrate by; at least {FEW_UNITS} are needed."
            )

    def _spans_clusters(self, theta: np.ndarray) -> np.ndarray:
        """Mark the coordinates that many clusters read. An effect inside one cluster absorbs its dependence."""
        units = self.settings.units
        seen = np.zeros((len(units.repeats(self.problem)), len(theta)), dtype=bool)
        for term, codes in enumerate(units.of_rows(self.problem)):
            for rows, gradients in self.problem.row_gradients(term, theta):
                row, column = gradients.nonzero()
                seen[codes[rows][row], column] = True
        return seen.sum(axis=0) >= FEW_UNITS

    def average(self, thetas: np.ndarray, surrogate: bool = False) -> Averages:
        """Average over draws, with the predictors' Jacobians held at their mean."""
        centre = thetas.mean(axis=0)
        units = self.settings.units
        loss = TotalLoss(self.problem.linearised(centre), self.problem.learning_rates, surrogate)
        bread, spread, by_rows = np.zeros((len(centre),) * 2), np.zeros((len(centre),) * 2), np.zeros(len(centre))
        for theta in thetas:
            bread += loss.expand(theta).hessian
            spread += units.meat(loss, theta)
            by_rows += np.diag(ROWS.meat(loss, theta)) if units.cluster_count else 0
        if not (np.isfinite(bread).all() and np.isfinite(spread).all()):
            raise ConvergenceError("The loss is not finite at the model's initial point, or near it. Set initval.")
        own = np.diag(spread)
        if units.cluster_count:
            own = np.where(self._spans_clusters(centre), own, by_rows)
        return Averages(centre, bread / len(thetas), spread / len(thetas), own / len(thetas))

    def _diagonals(self, found: Averages) -> tuple[np.ndarray, np.ndarray]:
        """Return each coordinate's own bread and meat.

        Where the shared parameters span much of an effect, as an intercept does an uncentred covariate under a
        shrinkage prior, the data place it by the rest alone. Its bread and meat are then those of that rest.
        """
        shared, effects = self.roles.shared, self.roles.effects
        bread, spread = np.diag(found.bread).copy(), found.own.copy()
        spectrum = Spectrum(block(found.bread, shared))
        if not len(shared) or not spectrum.definite:
            return bread, spread
        across = np.ix_(shared, effects)
        slopes = spectrum.solve(found.bread[across])
        explained = (slopes * found.bread[across]).sum(axis=0)
        removed = (slopes * (2 * found.meat[across] - block(found.meat, shared) @ slopes)).sum(axis=0)
        is_spanned = (explained > _MUCH_EXPLAINED * bread[effects]) & (explained < _ALL_EXPLAINED * bread[effects])
        is_spanned &= np.isclose(spread, np.diag(found.meat), rtol=1e-9, atol=0)[effects]
        bread[effects] -= is_spanned * explained
        spread[effects] -= is_spanned * removed
        return bread, spread

    def magnitude(self, found: Averages) -> Adjustment:
        """Return the calibration by one pooled rate for each set of terms that share parameters."""
        problem, (curvatures, spreads) = self.problem, self._diagonals(found)
        factors, rates = np.ones(len(found.theta)), problem.learning_rates
        inflation = self.settings.small_sample_factor(problem, len(self.roles.shared))
        for terms, free in problem.components():
            pools = [pool for pool in self.roles.pools if pool[0] in free and spreads[pool].any()]
            if not pools or min(curvatures[pool].sum() for pool in pools) <= 0:
                raise ConvergenceError(
                    f"The loss does not curve upward in {problem.space.names(free)}, so no learning rate suits it. A "
                    'bounded loss does this on its plateau, where small groups can drive it. Use loss="efficient".'
                )
            ratios = [spreads[pool].sum() / curvatures[pool].sum() for pool in pools]
            factors[free] = 1 / (inflation * np.average(ratios, weights=[len(pool) for pool in pools]))
            rates[terms] *= factors[free[0]]
        bread, spread = factors[:, None] * found.bread, inflation * np.outer(factors, factors) * found.meat
        return Adjustment("magnitude", rates, found.theta, bread, spread, pooled=True)

    def _prior_curvature(self, theta: np.ndarray, among: np.ndarray) -> np.ndarray:
        return positive_part(np.nan_to_num(block(self.prior.expand(theta).hessian, among), posinf=0, neginf=0))

    def adjustment(self, found: Averages, draws: np.ndarray | None = None) -> Adjustment:
        """Return the calibration that the settings ask for.

        With P the effects' prior curvature, A = [I, -H_su (H_uu + P)^-1] takes the effects out of the shared
        parameters' gradient. Their bread is then A (H + P) A', and their meat A (K + P) A'. That meat runs low,
        which `draws` of the posterior correct.
        """
        scalar, shared, space = self.magnitude(found), self.roles.shared, self.problem.space
        if self.settings.calibration == "magnitude" or not len(shared):
            return replace(scalar, method=self.settings.calibration)
        # The mean of centred effects is outside the loss, but moves with them.
        means = np.flatnonzero(~self.problem.reads.any(axis=0) & np.isinf(space.lower) & np.isinf(space.upper))
        others = np.union1d(self.roles.effects, means)
        prior = self._prior_curvature(found.theta, others)
        removal = Spectrum(block(scalar.bread, others) + prior).solve(scalar.bread[np.ix_(others, shared)]).T
        taken = np.zeros((len(shared), len(found.theta)))
        taken[:, shared], taken[:, others] = np.eye(len(shared)), -removal
        bread, spread = (taken @ part @ taken.T + removal @ prior @ removal.T for part in (scalar.bread, scalar.meat))
        gap = bread - spread
        if draws is not None and Spectrum(bread).definite:
            bread, spread = self._over_units(scalar, draws, taken, others, prior, bread, spread)
        if not (Spectrum(bread).definite and Spectrum(spread).definite):
            return replace(scalar, method="curvature")
        matrix = curvature_matrix(bread, spread, np.zeros(len(shared), dtype=bool))
        stretched = replace(scalar, method="curvature", moved=shared, matrix=matrix)
        # The stretch puts the shared parameters' sandwich into their bread, which their meat must therefore equal.
        matched = scalar.meat.copy()
        matched[np.ix_(shared, shared)] += gap
        return replace(stretched, bread=stretched.pulled(scalar.bread), meat=stretched.pulled(matched))

    def _over_units(
        self,
        scalar: Adjustment,
        draws: np.ndarray,
        taken: np.ndarray,
        others: np.ndarray,
        prior: np.ndarray,
        bread: np.ndarray,
        spread: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bread and the meat over independent units, if there are such.

        Large units may be few, so their meat only widens that of the rows. If small groups are tied to each other,
        the rows' meat may only widen the posterior.
        """
        problem, curvature = self.problem.linearised(scalar.centre), np.zeros_like(scalar.bread)
        curvature[np.ix_(others, others)] = np.where(np.abs(prior) > ROUNDING * np.diag(prior), prior, 0)
        units = EffectUnits.find(problem, self.settings, scalar.centre, curvature)
        own = units and Spectrum(block(curvature, units.local))
        if units and own and own.definite:
            # The prior of the local effects also pulls on their mean, and on any other coordinate that it reads.
            pulls = taken @ curvature
            of_prior = own.solve(pulls[:, units.local].T).T
            products, variance = units.moments(problem, scalar.rates, draws, taken, of_prior)
            products += pulls @ taken.T - of_prior @ pulls[:, units.local].T
            if units.are_small:
                return bread - variance, products
            return bread, _at_least(products, spread) if Spectrum(spread).definite else spread
        return bread, _at_least(spread, bread) if problem.count_rows() < SMALL * len(self.roles.effects) else spread

    def _laplace_draws(self, scalar: Adjustment, theta: np.ndarray, noise: np.ndarray) -> np.ndarray:
        bread = positive_part(block(scalar.bread, self.free))
        # A proper prior without curvature, such as a Laplace or a uniform one, still identifies a parameter.
        ridge = 1e-6 * np.diag(bread) * getattr(self.problem, "proper", np.ones(len(theta)))[self.free]
        spectrum = Spectrum(bread + self._prior_curvature(theta, self.free) + np.diag(ridge))
        unidentified = spectrum.degenerate() & (np.diag(bread) > 0)
        if unidentified.any():
            raise UnidentifiedError(
                f"Neither the data nor the priors determine {self.problem.space.names(self.free[unidentified])}. "
                "Remove one of them if their columns are collinear, or give them informative priors."
            )
        thetas, space = np.tile(theta, (len(noise), 1)), self.problem.space
        room = np.minimum(theta - space.lower, space.upper - theta)[self.free] / 2
        thetas[:, self.free] += np.clip(noise @ spectrum.whitener().T, -room, room) * (np.diag(bread) > 0)
        return thetas

    def _first_rate(self, theta: np.ndarray) -> Adjustment:
        """Return a rate to start from. Far from its minimum a loss may curve downward, but still shows its scale."""
        found = self.average(theta[None], surrogate=True)
        try:
            return self.magnitude(found)
        except ConvergenceError:
            return self.magnitude(found._replace(bread=np.diag(np.abs(np.diag(found.bread)))))

    def _towards_mode(self, objective: Objective, free: np.ndarray, theta: np.ndarray) -> np.ndarray:
        try:
            return Newton(objective, self.problem.space, free, tolerance=0.1).run(theta).theta
        except ConvergenceError as error:
            return theta if error.reached is None else error.reached

    def approximate(
        self, theta: np.ndarray, draws: int, tolerance: float, surrogate: bool, rays: Sequence[np.ndarray] = ()
    ) -> Averages:
        """Alternate between the rate and the mode, and average over the normal approximation at that mode.

        The parameters of the effects' prior stay where they are. `rays` are those of `Structure`.
        """
        noise = np.random.default_rng(0).standard_normal((draws // 2, len(self.free)))
        scalar, prior = self._first_rate(theta), _InPolarCoordinates(self.prior, rays) if rays else self.prior
        for count in range(60):
            objective = Penalised(TotalLoss(self.problem, scalar.rates, surrogate or not count), prior)
            if rays and not count:
                # A direction that points away from the data would send its concentration to 0, and be lost there.
                theta = self._towards_mode(objective, np.sort(np.concatenate(rays)), theta)
            theta = self._towards_mode(objective, self.free, theta)
            at_mode = self.average(theta[None], surrogate=True)
            here = replace(scalar, bread=self._factors(scalar.rates)[:, None] * at_mode.bread)
            theta = self.problem.space.inside(theta, here.spread)
            found = self.average(self._laplace_draws(here, theta, np.vstack([noise, -noise])), surrogate)
            before, scalar = scalar, self.magnitude(found)
            if np.allclose(scalar.rates, before.rates, rtol=tolerance, atol=0):
                return found
        raise ConvergenceError(
            f"No learning rate balances the loss, because {self.problem.space.names(self.free)} can fit every row "
            "ever more closely. Check for a constant response, or give them tighter priors."
        )

    def _factors(self, rates: np.ndarray) -> np.ndarray:
        """Return the factor by which some rates multiply the loss in each coordinate."""
        return (self.problem.reads * (rates / self.problem.learning_rates)[:, None]).max(axis=0)


def laplace_adjustment(problem: Problem, settings: Settings, near: np.ndarray | None = None) -> Adjustment:
    """Calibrate without sampling, for priors that have no free parameters."""
    pooling = Pooling(problem, settings)
    return pooling.adjustment(pooling.approximate(problem.space.start if near is None else near, 40, 0.005, False))
