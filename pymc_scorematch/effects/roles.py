"""Tell a model's effects, which lean on their prior, from the parameters that all rows share."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_scorematch.covariance.sandwich import Roles, Settings
from pymc_scorematch.engine.model import ModelProblem

# A coordinate that fewer rows than this read cannot be calibrated by itself.
_FEW = 10


class Structure:
    """How a model's variables enter its loss, seen at a point where no factor of 0 hides another."""

    def __init__(self, problem: ModelProblem) -> None:
        self.problem, space = problem, problem.space
        room = np.maximum(space.upper - space.start, space.start - space.lower)
        side = np.where(space.upper - space.start >= space.start - space.lower, 1, -1) * ~problem.discrete
        size = np.minimum(room, np.where(space.start == 0, 1e-3, np.abs(space.start)))
        self.theta = space.start + side * size * np.random.default_rng(0).uniform(0.01, 0.1, len(size))
        smooth = problem.reads.any(axis=0) & ~problem.discrete
        self.variables = {n: np.arange(w.start, w.stop) for n, w in problem.slices.items() if smooth[w].any()}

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

    @cached_property
    def _partners(self) -> dict[str, set[str]]:
        """For each variable, the others that change its effect on a density's parameters."""
        rng, found = np.random.default_rng(0), {name: set[str]() for name in self.variables}
        directions = np.zeros((len(self.theta), len(found)))
        for column, index in enumerate(self.variables.values()):
            directions[index, column] = rng.uniform(1, 2, len(index))
        for term, source in zip(self.problem.terms, self.problem.sources, strict=True):
            for function in (function for function in source.graphs.parameters if not function.is_linear):
                at = [*source.data, term.y], self.theta
                bend = np.abs(function.hessian_product(*at, rng.uniform(1, 2, function.value(*at).shape), directions))
                for name, column in zip(found, bend.T, strict=True):
                    found[name] |= {
                        n for n, i in self.variables.items() if n != name and column[i].max() > 1e-9 * column.max()
                    }
        return found

    def _rank(self, name: str) -> tuple[int, bool]:
        index = self.variables[name]
        return len(index), bool(np.isinf(self.problem.space.lower[index]).all())

    @cached_property
    def scales(self) -> set[str]:
        """The variables that multiply a larger one, as a non-centred effect's sd does."""
        return {name for name, others in self._partners.items() if any(self._is_scale_of(name, o) for o in others)}

    def _is_scale_of(self, name: str, other: str) -> bool:
        """A coefficient that multiplies a few imputed values is no scale: most of its rows are without them."""
        own, theirs = self.variables[name], self.variables[other]
        is_smaller = len(theirs) > 1 and self._rank(other) > self._rank(name)
        return is_smaller and bool(self.rows[theirs].sum() >= self.rows[own].max() / 2)

    @cached_property
    def latent(self) -> set[str]:
        """The vectors with a proper prior whose entries each rest on a few of the rows."""
        least = min(_FEW, self.problem.count_rows() / 5)
        vectors = {name: index for name, index in self.variables.items() if len(index) > 1}
        return {n for n, i in vectors.items() if self.problem.proper[i].all() and 0 < np.median(self.rows[i]) < least}

    @cached_property
    def effects(self) -> set[str]:
        scaled = {name for name, others in self._partners.items() if others & self.scales}
        return ((scaled | self.latent | set(self.problem.hierarchy)) - self.scales) & set(self.variables)

    def roles(self, settings: Settings, unplaced: Sequence[int] = ()) -> Roles:
        """Return the roles, with any coordinates that the loss is known not to place among the effects."""
        is_effect = np.isin(np.arange(len(self.theta)), unplaced)
        free = [name for name in self.variables if name not in self.scales]
        for name in self.effects:
            is_effect[self.variables[name]] = True
        ordered = np.concatenate(sorted((self.variables[name] for name in free), key=len))
        shared = self._independent(ordered[~is_effect[ordered]])
        units = settings.units.count(self.problem)
        shared = shared if len(shared) < units / 2 else shared[:0]
        effects = np.setdiff1d(ordered, shared)
        pools = []
        for _, among in self.problem.components():
            own = np.intersect1d(effects, among)
            # A few latent values say less of the loss's scale than the parameters that all rows read.
            rest = np.intersect1d(shared, among)
            pooled = own if self.rows[own].sum() >= self.rows[among].max() / 2 or not len(rest) else rest
            pools += [part for name in free if len(part := np.intersect1d(self.variables[name], pooled))]
        return Roles(shared, effects, pools)

    def _independent(self, order: np.ndarray) -> np.ndarray:
        """Return the coordinates, taken in order, that those before them do not already account for."""
        conditioned = self.problem.conditioned(np.sort(order))
        gram = conditioned.gram(conditioned.basis.working(self.theta))
        order = order[np.diag(gram)[order] > 0]
        scale = np.sqrt(np.diag(gram)[order])
        scaled = gram[np.ix_(order, order)] / np.outer(scale, scale) + 1e-13 * len(order) * np.eye(len(order))
        return np.sort(order[np.diag(linalg.cholesky(scaled)) > 1e-3]) if len(order) else order


def few_latent_values(problem: ModelProblem, settings: Settings) -> Roles | None:
    """Return the roles of a model with a few values that only their prior can place, such as imputed ones.

    With many of them the joint mode would bias the other parameters, and there is nothing to return.
    """
    structure = Structure(problem)
    count = sum(len(structure.variables[name]) for name in structure.latent)
    return structure.roles(settings) if 0 < count <= problem.count_rows() / 10 and not structure.scales else None
