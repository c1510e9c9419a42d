"""Solve the equations of a varying intercept, for theta and the learning rate together.

They are not the gradient of one function: in pairs, the loss at a fixed rate has no minimum in the
dispersion. So cautious rounds, like those of EM, lead to where Newton's method for the whole system works.

The rate is E[rho''] / E[rho'^2] over the observed responses, so it falls as they spread. In a family without a
dispersion it acts as one, and the fit is then no longer that family's mixed model. So the solver and the fit's checks
also compare it with the rate that the fitted density implies.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from pymc_scorematch.effects.quadrature import ROUGH, RULES, Equations, GroupProblem, Marginal, rough_start
from pymc_scorematch.engine.problem import Penalised, Ridge
from pymc_scorematch.engine.space import Space
from pymc_scorematch.errors import ConvergenceError, UnidentifiedError, listing
from pymc_scorematch.losses.choice import remedies
from pymc_scorematch.numerics.matrices import DIGITS, Spectrum, block
from pymc_scorematch.optimiser.newton import Newton
from pymc_scorematch.optimiser.search import minimise_loss

# An excess beyond this factor, in either direction, is far from 1.
FAR = 4.0
_DRAWS = 2000

_MOST_ROUNDS, _MOST_STEPS = 80, 20
# The quadrature jumps where a group's mode does. So a cautious round does not seek a smaller fall in it than this.
_LEAST_FALL = 2.5e-3
# In standard errors: the last step, and how far the next longer rule may move the estimate.
_TOLERANCE, _QUADRATURE_TOLERANCE = 5e-3, 2e-2
# Steps under this many standard errors that stay as long in the predictors, for so many rounds, lead to no estimate.
_FLAT, _MOST_DRIFT = 0.1, 3
# After rounds that add up to this many nodes, a search asks whether overdispersion is what holds it up.
_PATIENCE = 800
# Over doubling steps, a density that fits has a rate of about 0.5 to 1. The rate of a loss with derivatives in y has
# units, so it is compared with the rate without effects.
_HIGH_RATE = 2.5
# A step that drifts moves a predictor by at least this much, and by nearly as much as the steps before it.
_DRIFT, _NEARLY = 0.3, 0.95
# A step is short if it moves no predictor by this share of its size.
_SHORT = 0.01
# In standard errors: a root that is so near serves as a start, and one of Newton's steps reaches it.
_NEAR = 0.3
# Near a root at an sd of 0, Newton's step leaves under this share of the sd.
_LEFT_OF_ZERO = 0.7
# A failure names the parameters that lately moved by at least this share of the most.
_SUSPECT = 0.1


def excess_dispersion(problem: GroupProblem, theta: np.ndarray, effects: np.ndarray, rate: float) -> float:
    """Return the rate of responses drawn from the density, given the groups' effects, over the data's own `rate`.

    It is 1 where nothing can be drawn, and where the rate has no dispersion to stand in for.
    """
    term, rng = problem.terms[0], np.random.default_rng(0)
    if term.loss.is_likelihood or (not term.loss.discrete and len(next(problem.blocks(theta)).piece.predictors) > 1):
        return 1.0
    rows = rng.choice(len(term.y), _DRAWS, p=term.frequencies / term.frequencies.sum())
    shifts = effects[problem.codes[rows]]
    try:
        y = problem.density_given(theta, shifts, rows).law().draw(rng, (_DRAWS,))
    except ValueError:
        return 1.0
    piece = problem.piece_of(y, rows, theta)
    _, *derivatives = piece.kernel.shifted(piece.inputs, 2)(shifts[None])
    slopes, seconds = derivatives[0], derivatives[len(piece.predictors)]
    excess = seconds.mean() / (slopes**2).mean() / rate
    return float(excess) if 0 < excess < np.inf else 1.0


@dataclass(frozen=True)
class Solution:
    """A root, the `marginal` at its rate, the equations there, and how far a longer rule would move it."""

    theta: np.ndarray
    marginal: Marginal
    equations: Equations
    error: float = 0.0


class _Step:
    """Newton's step for (theta, log w), in the coordinates that no bound holds back."""

    def __init__(self, theta: np.ndarray, here: Equations, space: Space) -> None:
        self.moving, self.step = np.arange(len(here.total)), -here.total
        self.scale = np.sqrt(np.abs(np.diag(here.complete))) + 1e-300
        while True:
            self.moving = np.setdiff1d(self.moving, np.flatnonzero(space.blocked(theta, self.step[:-1])))
            self._scaled = block(here.jacobian / self.scale / self.scale[:, None], self.moving)
            self.step = self.solve(here.total)
            if not space.blocked(theta, self.step[:-1]).any():
                break
        self._hessian, self._complete = here.jacobian[:-1, :-1], here.complete / self.scale / self.scale[:, None]

    def solve(self, total: np.ndarray) -> np.ndarray:
        step = np.zeros(len(total))
        step[self.moving] = -np.linalg.solve(self._scaled, (total / self.scale)[self.moving])
        return step / self.scale

    def size(self, step: np.ndarray) -> float:
        """Return a step's length, roughly in standard errors."""
        return float(np.sqrt(abs(step[:-1] @ self._hessian @ step[:-1]) + (self.scale[-1] * step[-1]) ** 2))

    @property
    def is_stable(self) -> bool:
        """Whether the cautious rounds would also be drawn to the root ahead, as they are not to a saddle."""
        complete, metric = block(self._complete, self.moving), np.eye(len(self.moving))
        root = Spectrum(complete[:-1, :-1]).whitener()
        metric[:-1, :-1] = root @ root.T
        metric[-1, :-1] = -complete[-1, :-1] @ metric[:-1, :-1]
        return bool((np.linalg.eigvals(metric @ self._scaled).real > 0).all())


class _Search:
    def __init__(self, problem: GroupProblem, marginal: Marginal) -> None:
        self.marginal, self.space = marginal, copy.copy(problem.space)
        self.space.lower = np.append(problem.space.lower[:-1], -np.inf)
        self.with_rate = not problem.terms[0].loss.is_likelihood
        located = next(problem.blocks(problem.space.start)).piece.predictors[0].index
        self.located = np.append(located, len(self.space.lower) - 1)

    @property
    def _is_bounded(self) -> bool:
        return self.marginal.problem.has_plateau and not self.marginal.surrogate

    def at(self, theta: np.ndarray) -> Equations:
        return self.marginal.equations(theta, self.with_rate)

    def step(self, theta: np.ndarray, here: Equations) -> _Step | None:
        with suppress(np.linalg.LinAlgError):
            step = _Step(theta, here, self.space)
            return step if step.is_stable else None
        return None

    def moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        self.marginal.rate *= np.exp(step[-1])
        return self.space.clipped(theta + step[:-1])

    def _bold(self, theta: np.ndarray, step: _Step) -> tuple[np.ndarray, Equations] | None:
        """Take Newton's step, or a part of it, if the same Jacobian then asks for a shorter one."""
        rate, move = self.marginal.rate, step.step
        _, room = self.space.ahead(theta, move[:-1])
        for length in min(1, room.min() * (1 + 1e-12), 0.7 / abs(move[-1])) * np.array([1, 1 / 3, 1 / 9]):
            moved = self.moved(theta, length * move)
            there = self.at(moved)
            left = step.solve(there.total * rate / self.marginal.rate)
            if there.is_finite() and step.size(left) < (1 - length / 4) * step.size(move):
                return moved, there
            self.marginal.rate = rate
        return None

    def _cautious(self, theta: np.ndarray, here: Equations) -> tuple[np.ndarray, Equations]:
        """Set the rate to its ratio, and minimise at that rate with a proximal term on the other parameters."""
        metric = np.zeros((len(theta),) * 2)
        others = np.setdiff1d(np.arange(len(theta)), self.located)
        if self.with_rate:
            self.marginal.rate *= np.clip(1 - here.total[-1] / here.complete[-1, -1], 0.25, 4)
            root = Spectrum(here.complete[:-1, :-1]).whitener()[others]
            metric[np.ix_(others, others)] = np.linalg.pinv(root @ root.T, rcond=0, hermitian=True)
        objective = Penalised(self.marginal, Ridge(theta, metric))
        free = np.arange(len(theta))
        search = Newton(objective, self.space, free, tolerance=0.5, most_steps=_MOST_STEPS, least_fall=_LEAST_FALL)
        try:
            theta = search.run(theta).theta
        except ConvergenceError as error:
            # A short rule may be too rough for the line search. What has no estimate shows in later rounds too.
            if error.reached is None:
                raise
            # A bounded loss that such a rule cannot follow is on its way to the plateau.
            if self.marginal.nodes > RULES[3 if self._is_bounded else 4]:
                self._fail([theta, error.reached])
            theta = error.reached
            self.marginal.lengthen()
        return theta, self.at(theta)

    def run(self, theta: np.ndarray, here: Equations, tolerance: float) -> tuple[np.ndarray, Equations]:
        path, drift, work = [theta], list[float](), 0
        for _ in range(_MOST_ROUNDS):
            if not here.is_finite():
                break
            step = self.step(theta, here)
            size = np.inf if step is None else step.size(step.step)
            if step is not None and size < max(tolerance, _FLAT):
                # On a slope that flattens forever the steps shrink in standard errors, but not in the predictors.
                move, is_short = self._largest_move(theta, step.step[:-1])
                if is_short and size < tolerance:
                    return theta, here
                goes_on = size < _FLAT and move > _DRIFT and move > _NEARLY * min(drift, default=0)
                drift = [*drift, move] if goes_on else []
                if len(drift) > _MOST_DRIFT:
                    self._fail([theta, theta + step.step[:-1]])
            else:
                drift = []
            work += self.marginal.nodes
            is_long, is_rough = work > _PATIENCE, here.relative_roughness > 1
            if is_long or is_rough:
                self._refuse_overdispersion(theta, here)
            # With so rough a Jacobian the rounds only creep, so a longer rule now costs less than more of them.
            if is_long and is_rough and self.marginal.lengthen():
                here = self.at(theta)
                continue
            theta, here = (step and self._bold(theta, step)) or self._cautious(theta, here)
            path.append(theta)
        self._refuse_overdispersion(theta, here)
        self._fail(path)

    def lengthen(self, theta: np.ndarray, here: Equations) -> tuple[np.ndarray, Equations, np.ndarray, float]:
        """Take longer rules until one leaves a root where it is. Also return the last step, and its size."""
        error = np.inf
        while self.marginal.lengthen():
            here = self.at(theta)
            step = self.step(theta, here)
            error = np.inf if step is None else step.size(step.step)
            if step is not None and error < _QUADRATURE_TOLERANCE:
                return theta, here, step.step, error
            if step is not None and error < _NEAR and self.marginal.nodes < RULES[-1]:
                theta = self.moved(theta, step.step)
            else:
                theta, here = self.run(theta, here, _TOLERANCE)
        return theta, here, np.zeros(len(theta) + 1), error

    def _largest_move(self, theta: np.ndarray, step: np.ndarray) -> tuple[float, bool]:
        """Return the most that a step moves any predictor, and whether it is short beside each of them."""
        largest, is_short = 0.0, True
        for each in self.marginal.problem.blocks(theta):
            for predictor, value in zip(each.piece.predictors[::-1], each.piece.inputs[::-1], strict=False):
                move = np.abs(predictor.design @ step[predictor.index]).max()
                if move > _SHORT * (1 + np.abs(value).max()):
                    largest, is_short = max(largest, move), False
        return largest, is_short

    def _refuse_overdispersion(self, theta: np.ndarray, here: Equations) -> None:
        """End a hard search that could only reach the estimate of another model.

        At a tiny rate each effect ranges over the kinks of the loss's long steps, which no rule integrates well.
        """
        problem = self.marginal.problem
        excess = excess_dispersion(problem, theta, theta[-1] * here.mean, self.marginal.rate)
        if excess > FAR:
            raise ConvergenceError(
                f"The responses are far more dispersed than the family allows, even with the effects of "
                f"{problem.name}: the learning rate is 1/{excess:.0f} of the one that the density implies, and the "
                f"search does not settle there. {remedies(problem.density(0, theta), problem.terms[0].loss)}"
            )

    def _fail(self, path: list[np.ndarray]) -> NoReturn:
        before, now = (self.space.reported(path[max(len(path) - back, 0)]) for back in (10, 1))
        moved = np.nan_to_num(np.abs(now - before) / (np.abs(now) + np.abs(before)))
        suspects = np.flatnonzero(moved >= _SUSPECT * moved.max())
        problem = self.marginal.problem
        advice = self.space.advice(suspects, on_edge=False) or (
            'A bounded loss drifts onto its plateau in small groups: use loss="efficient".'
            if self._is_bounded
            else "The usual causes are groups so small that their effects and the dispersion explain the same spread, "
            "a response that is constant within each group, and a factor level whose counts are all 0. Simplify the "
            "model, or use sample."
        )
        if self.marginal.nodes > RULES[4] and not problem.has_plateau and problem.terms[0].loss.steps[1:]:
            advice += ' For very large counts, use loss="likelihood" or loss=DiscreteLoss("log"), which are smoother.'
        if problem.terms[0].loss.uses_score and not problem.density(0, path[0]).is_regular:
            advice += ' If the density has heavy tails, use loss="moves".'
        raise ConvergenceError(
            f"With the effects of {problem.name} integrated out, no finite estimate was found for "
            f"{listing(f'{self.space.labels[i]} (now {now[i]:.3g})' for i in suspects)}. {advice}"
        ).at(path[-1], suspects)


def _without_effects(problem: GroupProblem) -> np.ndarray:
    """Return a start from the fit without effects, which also names collinear columns."""
    try:
        term = problem.terms[0]
        theta = minimise_loss(
            problem.with_terms([replace(term, loss=term.loss.surrogate) if problem.has_plateau else term])
        ).theta
    except UnidentifiedError:
        raise
    except ConvergenceError:
        return problem.space.start.copy()
    return problem.space.start.copy() if problem.space.at_bound(theta).any() else theta


def _begin(problem: GroupProblem, near: np.ndarray | None) -> tuple[_Search, np.ndarray, Equations]:
    """Return a search under the loss's surrogate, its start, and the equations there."""
    theta, term = _without_effects(problem) if near is None else near.copy(), problem.terms[0]
    effects, sd, rate, pooled_rate = rough_start(problem, theta)
    has_smoother = near is None and term.loss.smoother != term.loss
    is_high = rate > _HIGH_RATE * pooled_rate if term.loss.uses_score else has_smoother and rate > _HIGH_RATE
    if near is None and is_high and not problem.has_plateau:
        # The dispersion of the fit without effects has absorbed the groups, and is far from its estimate.
        with suppress(ConvergenceError):
            nearer = minimise_loss(problem.given(effects), theta).theta
            if not problem.space.at_bound(nearer).any():
                nearer[-1] = sd
                return _begin(problem, nearer)
    theta[-1] = sd if near is None or not near[-1] else near[-1]
    search = _Search(problem, Marginal(problem, rate, RULES[0], term.loss.surrogate != term.loss))
    here = search.marginal.equations(theta, search.with_rate, RULES[2] if has_smoother else RULES[4])
    if has_smoother and here.relative_roughness > ROUGH:
        # Where groups differ far more than their rows, long steps make the loss kinked away from its minimum.
        with suppress(ConvergenceError):
            smooth = replace(term, loss=term.loss.smoother)
            return _begin(problem, solve(problem.with_terms([smooth])).theta)
        search.marginal.lengthen()
        here = search.at(theta)
    return search, theta, here


def solve(problem: GroupProblem, near: np.ndarray | None = None) -> Solution:
    """Find the estimate and its rate, with a rule so long that the next would not move them."""
    with np.errstate(all="ignore"):
        search, theta, here = _begin(problem, near)
        marginal, sd = search.marginal, theta[-1]
        theta, here = search.run(theta, here, _NEAR if marginal.surrogate else _TOLERANCE)
        if marginal.surrogate:
            marginal.surrogate, marginal.nodes = False, max(marginal.nodes, RULES[2])
            theta, here = search.run(theta, search.at(theta), _TOLERANCE)
        theta, here, last, error = search.lengthen(theta, here)
        # The loss is even in the sd, so near a root at 0 Newton's step goes much of the way there.
        is_zero = abs(theta[-1] + last[-2]) <= _LEFT_OF_ZERO * abs(theta[-1]) + DIGITS * sd
        theta = search.moved(theta, last)
        if is_zero or theta[-1] < 0:
            theta = np.append(theta[:-1], 0 if is_zero else -theta[-1])
            here = search.at(theta)
        else:
            here.value += here.total @ last / 2
            here.mean += here.slopes @ last
    return Solution(theta, marginal, here, error)
