r"""The loss of a group with its effect integrated out, by adaptive quadrature.

With S(u) the sum of a group's losses at the effect u, and w the learning rate,

.. math:: m(\theta, w) = -\log \int \exp(-w S(\sigma z)) \, \phi(z) \, dz.

Its gradient is E[w dS], over the posterior of z that the integrand defines. The rate solves
sum E[w rho'^2 - rho''] = 0, with derivatives in the predictor that the effect enters. Each of these
equations is some E[f], whose derivative is E[df] - Cov(f, d(w S)).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse, special

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import ZeroInflated
from pymc_scorematch.engine.problem import UNDEFINED, Expansion
from pymc_scorematch.engine.source import Piece, TermData
from pymc_scorematch.engine.sources import LinearProblem, LinearSource, Node
from pymc_scorematch.engine.space import Space
from pymc_scorematch.labels import Layout
from pymc_scorematch.laws.base import first_reaching
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.numerics.jacobians import Predictor, Rows, add_patches, dense, half_products

# Each row is evaluated at ten nodes or more.
_BLOCK = 2048
# So many rows times nodes stay in the processor's cache.
_CELLS = 16_384
_Members = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# Up to this many nodes the rule is Gauss-Hermite's, which suits a posterior that is nearly normal.
_HERMITE = 13
RULES = (7, 13, 25, 51, 101, 201, 401)
_FINE = 51
# A rule is too short for the Jacobian above this relative roughness.
ROUGH = 0.1
_PRIOR_REACH = 6.5
# In sds of a mode: a higher node that lies so far from it belongs to another peak.
_ANOTHER_PEAK = 1.0


class GroupSpace(Space):
    """Another space, and then the sd of the effects as the last coordinate."""

    def __init__(self, space: Space, name: str) -> None:
        self._space, self._name = space, name
        self.labels, self.free = [*space.labels, name], [*space.free, name]
        self.lower, self.upper = np.append(space.lower, 0), np.append(space.upper, np.inf)
        self.start = np.append(space.start, 1)
        self.layout = Layout(space.layout.dims | {name: ()}, space.layout.coords)

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return self._space.variables(theta[:-1]) | {self._name: np.array(theta[-1])}

    def started_at(self, initvals: Mapping[str, Any]) -> Self:
        if self._name in initvals:
            raise ValueError(f"The search finds its own start for {self._name}. Leave that out of initvals.")
        return type(self)(self._space.started_at(initvals), self._name)

    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        return self._space.push(theta[:-1], directions[:-1]) | {self._name: directions[-1:]}

    def reported(self, theta: np.ndarray) -> np.ndarray:
        return np.append(self._space.reported(theta[:-1]), abs(theta[-1]))

    def advice(self, indices: np.ndarray, on_edge: bool) -> str | None:
        others = indices[indices < len(self._space.labels)]
        return self._space.advice(others, on_edge) if len(others) else None


@dataclass(frozen=True)
class Block:
    """Some whole groups at one theta. `member` numbers each of the `rows` by its place in `groups`.

    `weights` are the rows' frequencies within a group, and `copies` says how often each group appears.
    """

    rows: np.ndarray
    groups: np.ndarray
    member: np.ndarray
    starts: np.ndarray
    weights: np.ndarray
    copies: np.ndarray
    piece: Piece

    @cached_property
    def _kernels(self) -> Callable[[int], Callable[[np.ndarray], list[np.ndarray]]]:
        return cache(partial(self.piece.kernel.shifted, self.piece.inputs))

    def evaluate(self, effects: np.ndarray, order: int = 2) -> list[np.ndarray]:
        """Return the kernel's outputs, times the weights, of shape (nodes, rows), at (nodes, groups) effects."""
        count = 1 + len(self.piece.predictors) + len(self.piece.kernel.pairs) if order else 1
        outputs = np.empty((count, len(effects), len(self.rows)))
        most = 1 + _CELLS // len(self.rows)
        for start in range(0, len(effects), most):
            nodes = slice(start, start + most)
            for output, values in zip(outputs, self._kernels(order)(effects[nodes, self.member]), strict=True):
                np.multiply(values, self.weights, out=output[nodes])
        return list(outputs)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis, which runs over the rows, within each group."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def pulled(self, slopes: np.ndarray, predictor: Predictor) -> np.ndarray:
        """Return the (nodes, groups, columns) sums of (nodes, rows) slopes times a predictor's design."""
        nodes, count = slopes.shape
        if len(predictor.design) == 1:
            return self.by_group(slopes)[..., None] * predictor.design[0]
        starts = np.append((count * np.arange(nodes)[:, None] + self.starts).ravel(), slopes.size)
        sums: Any = sparse.csr_array((slopes.ravel(), np.tile(np.arange(count), nodes), starts))
        return (sums @ predictor.design).reshape(nodes, len(self.groups), -1)


class GroupProblem(LinearProblem):
    """One term with a varying intercept. What it inherits describes the term with every effect at 0.

    `codes` numbers each row's group, `effects` labels the groups, and `densities(variables, shift, rows)` adds a
    shift to the first predictor of some rows.
    A resample multiplies the weights of whole groups, and that factor counts copies of a group, each with
    an effect of its own.
    """

    def __init__(
        self,
        space: Space,
        term: TermData,
        nodes: Callable[[np.ndarray, Rows], Sequence[Node]],
        densities: Callable[..., BaseDensity],
        name: str,
        codes: np.ndarray,
        effects: Layout,
    ) -> None:
        super().__init__(GroupSpace(space, f"sd_{name}"), term, nodes, densities)
        self.reads[:, -1] = False
        self.name, self.codes, self.effects = name, codes, effects
        self.count = int(codes.max()) + 1
        self.within = np.array(term.frequencies)
        self._nodes, self._densities = nodes, densities

    def _blocks(self, index: int) -> list[Rows]:
        if self._chosen:
            return super()._blocks(index)
        rows = np.flatnonzero(self.terms[index].frequencies)
        rows = rows[np.argsort(self.codes[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(self.codes[rows], prepend=-1))
        return list(np.split(rows, starts[1:][np.diff(starts // _BLOCK) > 0]))

    @cached_property
    def _members(self) -> list[_Members]:
        found = []
        for rows in self._bound[0][0]:
            groups, starts, member = np.unique(self.codes[rows], return_index=True, return_inverse=True)
            copies = (self.terms[0].frequencies[rows] / self.within[rows])[starts]
            found.append((np.asarray(rows), groups, member, starts, self.within[rows], copies))
        return found

    def blocks(self, theta: np.ndarray, surrogate: bool = False) -> Iterator[Block]:
        """Yield the groups that have a weight, a block at a time, under the loss or its surrogate."""
        for members, (_, _, (piece,)) in zip(self._members, self.pieces(0, theta, surrogate), strict=True):
            predictors = [replace(each, design=dense(each.design)) for each in piece.predictors]
            yield Block(*members, piece._replace(predictors=predictors))

    def piece_of(self, y: np.ndarray, rows: np.ndarray, theta: np.ndarray) -> Piece:
        """Return the kernel and its inputs for other responses y in some rows, with every effect at 0."""
        loss = self.terms[0].loss
        (node,) = self._nodes(y, rows)
        settings = [np.atleast_1d(each) for each in loss.take(rows).kernel_data(y)]
        return node.piece(self.basis.natural(theta), loss, settings)

    def with_likelihood(self, theta: np.ndarray) -> Self | None:
        """Return the problem of maximum likelihood, if the density knows its normaliser."""
        density = self.density(0, theta)
        loss = LikelihoodLoss(isinstance(density, ZeroInflated))
        return self.with_terms([replace(self.terms[0], loss=loss)]) if density.has_normaliser else None

    def given(self, effects: np.ndarray) -> Self:
        """Return the problem in which each group's effect is a known offset."""

        def nodes(y: np.ndarray, rows: Rows) -> list[Node]:
            (node,) = self._nodes(y, rows)
            first, *others = node.predictors
            first = replace(first, offset=first.offset + effects[self.codes[rows]])
            return [replace(node, predictors=[first, *others])]

        return self._with(sources=(LinearSource(self._natural[0], nodes, self._densities),))

    @property
    def sizes(self) -> np.ndarray:
        """Each group's number of rows, frequencies included."""
        return np.bincount(self.codes, self.within)

    def density_given(self, theta: np.ndarray, effects: np.ndarray, rows: Rows = slice(None)) -> BaseDensity:
        """Return the density of some rows, given the effect in each of them."""
        return self._densities(self.space.variables(theta), effects, rows)


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = special.roots_hermitenorm(count)
    return points[:, None], (np.log(weights) + points**2 / 2)[:, None]


def _rule(mode: np.ndarray, sd: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (count, groups) nodes, and the logs of their weights under a standard normal density.

    Longer rules are trapezoids that are dense at the mode and reach the prior's tails. A bounded loss, or a
    group of zeros, leaves mass there.
    """
    if count <= _HERMITE:
        points, log_weights = _hermite(count)
        z, log_weights = mode + sd * points, log_weights + np.log(sd)
    else:
        ends = (side * np.arcsinh((_PRIOR_REACH + np.maximum(-side * mode, 0)) / (2 * sd)) for side in (-1, 1))
        t, step = np.linspace(*ends, count, retstep=True)  # type: ignore[call-overload]
        z, log_weights = mode + 2 * sd * np.sinh(t), np.log(2 * sd * np.cosh(t) * step)
    return z, log_weights - (z**2 + np.log(2 * np.pi)) / 2


def _modes(
    block: Block, sigma: float, rate: float, z: np.ndarray, tolerance: float = 1e-4
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's posterior mode of z and the sd that its curvature gives, by damped Newton."""

    def expand(z: np.ndarray) -> np.ndarray:
        outputs = block.evaluate(sigma * z[None])
        value, slope, second = (rate * block.by_group(outputs[k][0]) for k in (0, 1, 1 + len(block.piece.predictors)))
        found = np.array([value + z**2 / 2, sigma * slope + z, np.maximum(sigma**2 * second, 0) + 1])
        return np.where(np.isfinite(found).all(axis=0), found, np.array([[np.inf], [0], [1]]))

    here, low, high = expand(z), np.full(len(z), -np.inf), np.full(len(z), np.inf)
    if np.isinf(here[0]).any():
        z = np.where(np.isinf(here[0]), 0, z)
        here = expand(z)
    for _ in range(60):
        # Far out a loss may be straight, so a step goes only half way to the nearest point known to be higher.
        step = np.clip(-here[1] / here[2], np.maximum((low - z) / 2, -3), np.minimum((high - z) / 2, 3))
        if not (-step * here[1] > tolerance).any():
            break
        there = expand(z + step)
        better = there[0] <= here[0]
        z, higher, here = np.where(better, z + step, z), np.where(better, z, z + step), np.where(better, there, here)
        low, high = np.where(higher < z, higher, low), np.where(higher > z, higher, high)
    return z + step, here[2] ** -0.5


class Posterior(NamedTuple):
    """A block's nodes, their prior log weights and posterior probabilities, each group's m, and the kernel there.

    `peak` is each group's node of the highest density.
    """

    block: Block
    z: np.ndarray
    log_weights: np.ndarray
    probability: np.ndarray
    loss: np.ndarray
    outputs: list[np.ndarray]
    peak: np.ndarray

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each group's expectation of values of shape (nodes, groups, ...)."""
        return np.einsum("qg,qg...->g...", self.probability, values)


class Equations:
    """The estimating equations of theta and then of log w.

    `by_group` holds each group's share and `total` their sum. `jacobian` is the sum's, and `complete` is
    what it would be if the effects were known. For each group's z there is its posterior `mean`, `variance`
    and the `slopes` of that mean. `curvatures` holds, for each block, its rows' E[w rho''] in the m predictors, of
    shape (rows, m, m).
    """

    def __init__(self, size: int, groups: int) -> None:
        self.value, self.total = 0.0, np.zeros(size)
        self.jacobian, self.complete = np.zeros((size, size)), np.zeros((size, size))
        self.by_group, self.slopes = np.zeros((groups, size)), np.zeros((groups, size))
        self.mean, self.variance = np.zeros(groups), np.zeros(groups)
        self.curvatures: list[np.ndarray] = []
        # Two forms of the information about z, which agree in an exact integral, differ by this much.
        self.roughness = 0.0

    @property
    def relative_roughness(self) -> float:
        """The roughness, as a share of what the data say of the effects."""
        return self.roughness / np.abs(1.01 - self.variance).sum()

    def is_finite(self) -> bool:
        return Expansion(self.value, self.total, self.jacobian).is_finite()


class Marginal:
    """The sum of m over a problem's groups at the learning `rate`, by a rule of some `nodes`.

    It is even in the sd, which a search may therefore take through 0.
    """

    def __init__(self, problem: GroupProblem, rate: float, nodes: int, surrogate: bool = False) -> None:
        self.problem, self.rate, self.nodes, self.surrogate = problem, rate, nodes, surrogate
        # The last modes save steps, and keep a narrow peak in sight once a rule has met it.
        self._last, self._last_sigma = np.zeros(problem.count), 0.0

    def posteriors(self, theta: np.ndarray, order: int = 0) -> Iterator[Posterior]:
        """Yield the posterior of each block's effects, with the kernel's outputs of order 0 or 2."""
        problem, sigma, loss = self.problem, theta[-1], self.problem.terms[0].loss
        self._last *= np.clip(self._last_sigma / (sigma or 1), -1.5, 1.5)
        self._last_sigma = sigma
        own = None if self.surrogate or loss.surrogate == loss else problem.blocks(theta)
        for block in problem.blocks(theta, surrogate=True):
            mode, sd = _modes(block, sigma, self.rate, self._last[block.groups])
            self._last[block.groups] = mode
            if own is not None:
                block = next(own)
                mode, sd = _modes(block, sigma, self.rate, mode)
            found = self._around(block, mode, sd, sigma, order)
            # Far from a group a heavy tail leaves the loss flat, and there the search finds only the prior's mode.
            if own is None and (np.abs(found.peak - mode) > _ANOTHER_PEAK * sd).any():
                mode, sd = _modes(block, sigma, self.rate, found.peak)
                self._last[block.groups] = mode
                found = self._around(block, mode, sd, sigma, order)
            yield found

    def _around(self, block: Block, mode: np.ndarray, sd: np.ndarray, sigma: float, order: int) -> Posterior:
        z, log_weights = _rule(mode, sd, self.nodes)
        outputs = block.evaluate(sigma * z, order)
        losses = self.rate * block.by_group(outputs[0])
        losses[~np.isfinite(losses)] = np.inf
        peak = z[(losses + z**2 / 2).argmin(axis=0), np.arange(len(mode))]
        log_mass = log_weights - losses
        top = log_mass.max(axis=0)
        mass = np.exp(log_mass - top)
        if not mass.all():
            outputs = [np.where(mass[:, block.member] > 0, output, 0) for output in outputs]
        total = mass.sum(axis=0)
        return Posterior(block, z, log_weights, mass / total, -top - np.log(total), outputs, peak)

    def value(self, theta: np.ndarray) -> float:
        try:
            return float(sum(each.block.copies @ each.loss for each in self.posteriors(theta)))
        except UNDEFINED:
            return np.inf

    def expand(self, theta: np.ndarray) -> Expansion:
        found = self.equations(theta, with_rate=False)
        return Expansion(found.value, found.total[:-1], found.jacobian[:-1, :-1])

    def equations(self, theta: np.ndarray, with_rate: bool, most: int = RULES[4]) -> Equations:
        """Return the equations, after lengthening a rule that is too rough for their Jacobian, up to `most` nodes.

        Without the rate's equation, its row says only that the rate stays.
        """
        while True:
            found = self._equations(theta, with_rate)
            if self.nodes >= most or not found.relative_roughness > ROUGH:
                return found
            self.lengthen()

    def lengthen(self) -> bool:
        """Take the next rule, and say whether there was one."""
        before = self.nodes
        self.nodes = next((nodes for nodes in RULES if nodes > self.nodes), self.nodes)
        return self.nodes > before

    def _equations(self, theta: np.ndarray, with_rate: bool) -> Equations:
        found = Equations(len(theta) + 1, self.problem.count)
        try:
            for posterior in self.posteriors(theta, 2):
                self._add(found, posterior, theta[-1], with_rate)
        except UNDEFINED:
            found.value = np.inf
        found.jacobian += found.complete
        if not with_rate:
            found.jacobian[-1, -1] = found.complete[-1, -1] = 1
        return found

    def _add(self, found: Equations, posterior: Posterior, sigma: float, with_rate: bool) -> None:
        block, z, (rho, *derivatives) = posterior.block, posterior.z, posterior.outputs
        predictors, rate, groups = block.piece.predictors, self.rate, block.groups
        slopes, seconds = derivatives[: len(predictors)], derivatives[len(predictors) :]
        gradients = np.zeros((*z.shape, len(found.total)))
        for predictor, slope in zip(predictors, slopes, strict=True):
            gradients[..., predictor.index] += block.pulled(rate * slope, predictor)
        gradients[..., -2], gradients[..., -1] = rate * block.by_group(slopes[0]) * z, rate * block.by_group(rho)
        terms, own = gradients.copy(), slopes[0] / block.weights
        terms[..., -1] = rate * block.by_group(rate * own * slopes[0] - seconds[0]) if with_rate else 0
        means, mass = posterior.mean(terms), posterior.probability * block.copies
        gradients -= posterior.mean(gradients)
        found.value += block.copies @ posterior.loss
        found.total += block.copies @ means
        found.jacobian -= np.tensordot((terms - means) * mass[..., None], gradients, axes=([0, 1], [0, 1]))
        found.by_group[groups], found.mean[groups] = means, posterior.mean(z)
        apart = z - found.mean[groups]
        found.variance[groups] = posterior.mean(apart**2)
        found.slopes[groups] = -posterior.mean(apart[..., None] * gradients)

        push = sigma * rate * block.by_group(slopes[0]) + z
        second = sigma**2 * rate * block.by_group(seconds[0]) + 1
        found.roughness += np.abs(posterior.mean(second - push**2)).sum()

        by_row, z_by_row = rate * mass[:, block.member], z[:, block.member]
        expected, half = [(by_row * second).sum(axis=0) for second in seconds], np.zeros_like(found.complete)
        found.curvatures.append(block.piece.curvatures(expected))
        add_patches(half, half_products(predictors, expected))
        found.complete += half + half.T

        def derivative(parts: list[np.ndarray]) -> np.ndarray:
            """Carry an equation's weighted derivatives in the predictors to theta."""
            row = np.zeros(len(found.total))
            for predictor, part in zip(predictors, parts, strict=True):
                row[predictor.index] += predictor.pull(part.sum(axis=0))
            row[-2] = (parts[0] * z_by_row).sum()
            return row

        with_effect = seconds[: len(predictors)]
        of_sd = derivative([by_row * z_by_row * second for second in with_effect])
        found.complete[-2] += of_sd
        found.complete[:-2, -2] += of_sd[:-2]
        if with_rate:
            # Integration by parts stands in for third derivatives: E[df / dz] = E[f (w sigma S' + z)].
            push = push[:, block.member]
            changes = [(second - second[len(z) // 2]) / (sigma or 1) for second in with_effect]
            found.complete[-1] += derivative(
                [
                    by_row * (2 * rate * own * second - push * change)
                    for second, change in zip(with_effect, changes, strict=True)
                ]
            )
            found.complete[-1, -2] += (by_row * changes[0]).sum()
            found.complete[-1, -1] += rate * (by_row * own * slopes[0]).sum()


class RoughStart(NamedTuple):
    """The effects that the groups choose freely, their typical size, and the learning rate with them and without."""

    effects: np.ndarray
    sd: float
    rate: float
    pooled_rate: float


def rough_start(problem: GroupProblem, theta: np.ndarray) -> RoughStart:
    """Let each group choose its effect under the loss's surrogate."""

    def sums(block: Block, effects: np.ndarray) -> np.ndarray:
        outputs = block.evaluate(effects[None])
        seconds, slopes = outputs[1 + len(block.piece.predictors)][0], outputs[1][0]
        return block.by_group(np.array([np.abs(seconds), slopes**2 / block.weights, block.weights]))

    at_zero = [sums(block, np.zeros(len(block.groups))) for block in problem.blocks(theta, surrogate=True)]
    second, square, rows = np.hstack(at_zero).sum(axis=1)
    # The prior's sd is three times the error of a single row's estimate of its effect.
    rate, wide, found = second / square, 3 * np.sqrt(square * rows) / second, []
    by_group = np.zeros(problem.count)
    for block in problem.blocks(theta, surrogate=True):
        effects = wide * _modes(block, wide, rate, np.zeros(len(block.groups)), 1e-10)[0]
        by_group[block.groups] = effects
        found.append([effects, *sums(block, effects)])
    effects, seconds, squares, sizes = np.hstack(found)
    several = sizes > 1
    if several.sum() >= min(5, len(sizes)):
        rate = (seconds * (1 - 1 / sizes))[several].sum() / squares[several].sum()
    rate = 1.0 if problem.terms[0].loss.is_likelihood else rate
    return RoughStart(by_group, np.median(np.abs(effects)) or wide / 30, rate, second / square)


def draw_effects(problem: GroupProblem, theta: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Return each row's effect, drawn once for its group given the data, from among the nodes of a fine rule."""
    effects = np.zeros(problem.count)
    with np.errstate(all="ignore"):
        for each in Marginal(problem, rate, _FINE).posteriors(theta):
            groups = np.arange(len(each.loss))
            drawn = first_reaching(each.probability.cumsum(axis=0), groups, rng.random(len(groups)))
            effects[each.block.groups] = theta[-1] * each.z[drawn, groups]
    return effects[problem.codes]


def log_probabilities(problem: GroupProblem, theta: np.ndarray) -> np.ndarray:
    """Return the log probability or density of each group's responses together, over its unknown effect.

    If the density has no likelihood, its loss places the nodes. A group without weight gets 0.
    """
    term, (nodes, log_mass) = problem.terms[0], np.zeros((2, _FINE, problem.count))
    with np.errstate(all="ignore"):
        if exact := problem.with_likelihood(theta):
            found = np.zeros(problem.count)
            for each in Marginal(exact, 1.0, _FINE).posteriors(theta):
                found[each.block.groups] = -each.loss
            return found
        for each in Marginal(problem, rough_start(problem, theta).rate, _FINE, surrogate=True).posteriors(theta):
            nodes[:, each.block.groups], log_mass[:, each.block.groups] = each.z, each.log_weights
        rows = np.flatnonzero(term.frequencies)
        for some in np.array_split(rows, -(-len(rows) // 4096)):
            again, groups = np.tile(some, _FINE), problem.codes[some]
            density = problem.density_given(theta, theta[-1] * nodes[:, groups].ravel(), again)
            values = density.log_probability(term.y[again]).reshape(_FINE, -1)
            np.add.at(log_mass.T, groups, (problem.within[some] * values).T)
        return np.where(nodes.any(axis=0), special.logsumexp(log_mass, axis=0), 0)
