"""Which coordinates of a model are latent effects, which scale them, and which are shared by all rows.

A formula, or `effects=`, states the effects. In any other model they are guessed here. Calibration reads the result.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_scorematch.covariance.sandwich import Roles, Settings
from pymc_scorematch.covariance.units import FEW_UNITS
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.problem import TotalLoss
from pymc_scorematch.engine.sources import GraphSource
from pymc_scorematch.errors import suggestion
from pymc_scorematch.numerics.matrices import ROUNDING, block

# Parameters are calibrated one by one only with this many independent units for each.
UNITS_PER_PARAMETER = 2
# A fit takes latent values up to this share of its rows. More would bias the joint mode.
_MOST_LATENT = 0.1
# Effects that are read by under this share of the rows say little of the loss's scale.
_MINOR = 0.5
# A column is accounted for if the earlier ones leave under this share of its norm.
_UNEXPLAINED = 1e-3


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ~np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


class Structure:
    """How a model's coordinates enter its loss, seen at a point where no factor of 0 hides another.

    `stated` names the variables that are effects, or is None for a guess. `variables` holds the coordinates of each
    continuous variable in the loss. The other attributes are masks over theta.
    """

    def __init__(self, problem: ModelProblem, stated: Sequence[str] | None = None) -> None:
        self.problem = problem
        smooth = problem.reads.any(axis=0) & ~problem.discrete
        self.variables = {n: np.arange(w.start, w.stop) for n, w in problem.slices.items() if smooth[w].any()}
        self._stated = stated
        for name in stated or ():
            if name not in self.variables:
                raise ValueError(
                    f"effects names {name!r}, which is no continuous free variable that a term reads. For an effect "
                    f"written as sd * z, name z. {suggestion(str(name), self.variables)}"
                )

    @cached_property
    def theta(self) -> np.ndarray:
        """The point at which the model is read."""
        return self._near_start(0)

    @cached_property
    def _second(self) -> np.ndarray:
        """Another point, which shows what changes with theta."""
        return self._near_start(1)

    def _near_start(self, seed: int) -> np.ndarray:
        """Return a random point beside the start. It lies nearer if the loss overflows, as under a vast covariate."""
        space, loss = self.problem.space, TotalLoss(self.problem, self.problem.learning_rates)
        above, below = space.upper - space.start, space.start - space.lower
        side = np.where(above >= below, 1, -1) * ~self.problem.discrete
        size = np.minimum(np.maximum(above, below), np.where(space.start == 0, 1e-3, np.abs(space.start)))
        move = side * size * np.random.default_rng(seed).uniform(0.01, 0.1, len(size))
        points = [space.start + share * move for share in (1, 1e-3, 1e-6)]
        with np.errstate(all="ignore"):
            return next((point for point in points if np.isfinite(loss.value(point))), points[0])

    def _mask(self, names: Sequence[str]) -> np.ndarray:
        mask = np.zeros(len(self.problem.space.start), dtype=bool)
        for name in names:
            mask[self.problem.slices[name]] = True
        return mask

    @cached_property
    def rows(self) -> np.ndarray:
        """How many rows read each coordinate, frequencies included."""
        total = np.zeros(len(self.theta))
        for index, term in enumerate(self.problem.terms):
            copies = term.copies
            for rows, _, predictors in self.problem.designs(index, self.theta):
                counts = np.zeros(len(total))
                for each in predictors:
                    reads = type(each)(each.design != 0, each.index).pull(copies[rows])
                    counts[each.index] = np.maximum(counts[each.index], reads)
                total += counts
        return total

    def _influence(self, theta: np.ndarray) -> np.ndarray:
        """Return, for each parameter of each density, the gradient of a random sum over its rows."""
        rng, gradients = np.random.default_rng(0), []
        for term, source in zip(self.problem.terms, self.problem.sources, strict=True):
            assert isinstance(source, GraphSource)
            data = [*source.data, *term.arrays]
            for parameter in source.graphs.parameters:
                weights = rng.uniform(1, 2, parameter.value(data, theta).shape)
                gradients.append(parameter.pull(data, theta, weights))
        return np.array(gradients)

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """The scales, and the coordinates that they multiply.

        A scale, such as the sd in sd * z, has no influence left when z is 0. A slope keeps its own under any link.
        """
        space, count = self.problem.space, len(self.theta)
        scales, scaled = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
        is_free = np.isinf(space.lower) & np.isinf(space.upper)
        vectors = [name for name, index in self.variables.items() if len(index) > 1 and is_free[index].all()]
        vectors = sorted(vectors if self._stated is None else self._stated, key=lambda name: -len(self.variables[name]))
        if not vectors or not self.problem.is_nonlinear:
            return scales, scaled
        usual = self._influence(self.theta)
        # Several vectors may share one scale, so they are also tried together.
        for names in [*([name] for name in vectors), vectors]:
            zeroed = self._mask(names) & is_free & ~scales
            larger = self._mask(vectors[: vectors.index(names[0])] if self._stated is None else vectors)
            at_zero = np.where(zeroed, 0, self.theta)
            left = self._influence(at_zero)
            is_gone = np.abs(left) <= ROUNDING * np.abs(usual)
            factors = (is_gone & (usual != 0)).any(axis=0) & ~zeroed & ~larger
            if factors.any():
                rescaled = self._influence(np.where(factors, self._second, at_zero))
                scaled |= zeroed & _differ(left, rescaled).any(axis=0)
                scales |= factors & is_gone.all(axis=0)
        return scales, scaled

    @property
    def scales(self) -> np.ndarray:
        """The coordinates that enter the loss only as factors of effects."""
        return self._products[0]

    @cached_property
    def rays(self) -> list[np.ndarray]:
        """The sets of coordinates that the loss reads only through their direction, as in w / w.sum().

        Scaling such a set changes no predictor. So its indicator is a null vector, at any theta, of the Jacobian with
        each column multiplied by its coordinate.
        """
        if not self.problem.is_nonlinear:
            return []
        gram = np.add(*(self.problem.gram(theta) * np.outer(theta, theta) for theta in (self.theta, self._second)))
        among = np.flatnonzero((np.diag(gram) > 0) & ~self.scales & ~self._products[1])
        if not len(among) or not np.isfinite(gram := block(gram, among)).all():
            return []
        sizes = np.sqrt(np.diag(gram))
        null = linalg.eigh(gram / np.outer(sizes, sizes), subset_by_value=(-np.inf, 1e-12))[1] / sizes[:, None]
        # The projection on the indicators of disjoint sets has each indicator, over its sum, among its rows.
        basis = np.linalg.qr(null)[0]
        rows = basis @ basis.T
        members = np.abs(rows) > 1e-5
        is_ray = np.isclose(rows * members.sum(axis=1, keepdims=True), members, atol=1e-3).all(axis=1)
        return [among[each] for each in np.unique(members[is_ray], axis=0) if each.any()]

    @cached_property
    def latent(self) -> np.ndarray:
        """The entries that rest on a few rows, in a vector with a proper prior that is mostly made of such."""
        least = min(FEW_UNITS, self.problem.count_rows() / 5)
        vectors = [
            name
            for name, index in self.variables.items()
            if len(index) > 1 and self.problem.proper[index].all() and 0 < np.median(self.rows[index]) < least
        ]
        return self._mask(vectors) & (self.rows < least) if vectors else self._mask([])

    @cached_property
    def _hierarchical(self) -> np.ndarray:
        """The entries of vectors whose prior changes with another variable."""
        prior, found = self.problem.penalty(use_prior=True), self._mask([])
        for name in set(self.problem.hierarchy) & set(self.variables):
            assert prior is not None
            own = self._mask([name])
            elsewhere = np.where(own, self.theta, self._second)
            changed = own & _differ(prior.gradient(self.theta), prior.gradient(elsewhere))
            # A discrete parent, or a bound that moves, changes no gradient here.
            found |= changed if changed.any() else own
        return found

    @property
    def needs_priors(self) -> bool:
        """Whether effects are known to be there, even if the loss has a minimum of its own."""
        if self._stated is not None:
            return bool(self._stated)
        return bool(self._hierarchical.any() or self.latent.any())

    @cached_property
    def effects(self) -> np.ndarray:
        if self._stated is not None:
            return self._mask(self._stated)
        return (self._products[1] | self.latent | self._hierarchical) & ~self.scales

    def roles(self, settings: Settings, unidentified: Sequence[int] = ()) -> Roles:
        """Return the roles. Any coordinates that the loss is known not to identify join the effects."""
        is_effect = self.effects | np.isin(np.arange(len(self.theta)), np.concatenate([unidentified, *self.rays]))
        variables = [index[~self.scales[index]] for index in self.variables.values()]
        ordered = np.concatenate(sorted(variables, key=len))
        shared = self._independent(ordered[~is_effect[ordered]])
        if UNITS_PER_PARAMETER * len(shared) >= settings.units.count(self.problem):
            shared = shared[:0]
        effects = np.setdiff1d(ordered, shared)
        pools = []
        for _, among in self.problem.components():
            pooled, rest = np.intersect1d(effects, among), np.intersect1d(shared, among)
            # A few latent values say less of the loss's scale than the parameters that all rows read.
            if len(rest) and self.rows[pooled].sum() < _MINOR * self.rows[among].max():
                pooled = rest
            pools += [np.intersect1d(index, pooled) for index in variables]
        return Roles(shared, effects, [pool for pool in pools if len(pool)])

    def _independent(self, order: np.ndarray) -> np.ndarray:
        """Return the coordinates, taken in order, that those before them do not already account for."""
        conditioned = self.problem.conditioned(np.sort(order))
        gram = conditioned.gram(conditioned.basis.working(self.theta))
        order = order[np.diag(gram)[order] > 0]
        scale = np.sqrt(np.diag(gram)[order])
        scaled = gram[np.ix_(order, order)] / np.outer(scale, scale) + 1e-13 * len(order) * np.eye(len(order))
        return np.sort(order[np.diag(linalg.cholesky(scaled)) > _UNEXPLAINED]) if len(order) else order

    def names_of(self, coordinates: np.ndarray) -> list[str]:
        """Name some coordinates: by their variable if they are all of it, and otherwise one by one."""
        names = []
        for name, index in self.variables.items():
            chosen = np.intersect1d(index, coordinates)
            names += [name] if len(chosen) == len(index) else [self.problem.space.labels[i] for i in chosen]
        return names


def few_latent_values(problem: ModelProblem, settings: Settings) -> Roles | None:
    """Return the roles of a model with a few values that only their prior can identify, such as imputed ones.

    With many of them the joint mode would bias the other parameters, and there is nothing to return.
    """
    structure = Structure(problem)
    if 0 < structure.latent.sum() <= _MOST_LATENT * problem.count_rows() and not structure.scales.any():
        return structure.roles(settings)
    return None
