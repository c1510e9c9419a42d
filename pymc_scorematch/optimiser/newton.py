"""Damped Newton on a box, with a convergence test that is free of scale."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import NoReturn

import numpy as np

from pymc_scorematch.engine.problem import Expansion, Objective
from pymc_scorematch.engine.space import Space
from pymc_scorematch.errors import ConvergenceError, UnidentifiedError, listing
from pymc_scorematch.numerics.matrices import TINY, Spectrum, block, relative_spectrum

TOLERANCE, MOST_STEPS = 1e-5, 300
# A setback is a step that halving does not rescue, or a lower point without finite derivatives. After so many, a search
# is creeping along a cliff.
_MOST_SETBACKS = 30
# The gain from a step of about a thirtieth of a standard error, in units of the Newton decrement of a whole one.
_SLIGHT = 5e-4
# The Hessian is steady if it changed by under this share in a step. A rough search, of a wider tolerance, does not ask.
_STEADY, _ROUGH_TOLERANCE = 0.05, 1e-2
# After so many negligible steps with a Hessian that still changes, the slope is one that flattens forever.
_MOST_DRIFTING = 8
# An eigenvalue of the scaled Hessian below this marks a saddle.
_SADDLE = -1e-8
# Rounding can hide a decrement this small, in units of that of a standard error. A search is stuck there if the
# decrement stays within this share of the last.
_HIDDEN, _SAME = 1e-6, 0.01
# In its first steps, and within this decrement for each parameter, a search expects its whole step to succeed.
_FIRST_STEPS, _NEAR = 12, 1e3
# Convergence is quadratic once the decrement is under this many units, has fallen by this factor in one step, and the
# Hessian has changed by under this share. The last step may then change a standard error by this many tolerances.
_CLOSE, _COLLAPSED, _NEARLY_STEADY, _LAST_CHANGE = 0.01, 1e-3, 0.3, 10
# A sketch may correct a step by a second one of up to this share of its decrement.
_SMALL_CORRECTION = 0.01
# The line search wants this share of the fall that the slope promises (Armijo's rule). It doubles a step up to this
# length, and after so many halvings it shortens faster.
_SUFFICIENT, _LONGEST, _HALVINGS = 1e-4, 64, 8
# A failure names the parameters that lately moved by this share of the most, and by this share of the whole path.
_SUSPECT, _STILL = 0.02, 1e-6
_USUAL_CAUSES = (
    "The usual causes are a constant response, counts that are only 0 and 1 with a free dispersion, a factor "
    "level whose counts are all 0, and a parameter on a log scale whose estimate is 0. Fix or remove those "
    "parameters, or merge those levels. If the start was far off, pass initvals."
)


@dataclass(frozen=True)
class Minimum:
    """Where a search ended, the Hessian there, and the meat if one was asked for."""

    theta: np.ndarray
    hessian: np.ndarray
    meat: np.ndarray | None
    unit: float = np.nan


@dataclass(frozen=True)
class Sketch:
    """An objective on a subsample of its rows, and the `unit` of its minimum, which is the same for any number."""

    objective: Objective
    unit: float

    def after(self, theta: np.ndarray, step: np.ndarray, whole: Expansion) -> tuple[np.ndarray, np.ndarray]:
        """Predict the gradient and the Hessian of the whole objective after a step, from its expansion before it."""
        here, there = self.objective.expand(theta), self.objective.expand(theta + step)
        scale = np.trace(whole.hessian) / np.trace(here.hessian)
        unforeseen = there.gradient - here.gradient - here.hessian @ step
        gradient = whole.gradient + whole.hessian @ step + scale * unforeseen
        return gradient, whole.hessian + scale * (there.hessian - here.hessian)


@dataclass
class Newton:
    """A search over the coordinates `free`.

    It ends when the step is under `tolerance` standard errors and the curvature has stopped changing.
    The second condition tells a minimum from a slope that flattens forever, along which each step
    divides the curvature by about e. `meat` gives the gradient's covariance, which sets the size of a
    standard error; without it the objective is taken to be a negative log posterior.

    A search of many rows is given a `sketch`, and spares passes over them. It corrects its first step, and also
    ends when its last step, which it takes, would change no standard error by more than 1 in 10,000.

    At a kink the gradient does not vanish, so a `kinked` search also ends when no step gains anything that matters.
    """

    objective: Objective
    space: Space
    free: np.ndarray
    meat: Callable[[np.ndarray], np.ndarray] | None = None
    tolerance: float = TOLERANCE
    sketch: Sketch | None = None
    kinked: bool = False
    # What to say of a failure, where the space has nothing to say.
    advice: str | None = None
    most_steps: int = MOST_STEPS
    # A step is not shortened to promise less than this fall, so that the search does not creep up to a jump.
    least_fall: float = 0.0
    _setbacks: int = field(default=0, init=False)

    def run(self, start: np.ndarray) -> Minimum:
        """Return a local minimum, or raise `ConvergenceError`."""
        with np.errstate(all="ignore"):
            return self._run(start)

    def _run(self, theta: np.ndarray) -> Minimum:
        here = self.objective.expand(theta)
        if not here.is_finite():
            raise ConvergenceError(
                "The loss, the prior or a derivative of them is not finite at the starting point. Look for "
                "a scale or a rate that starts at 0, for infinite covariates, and for log(0) or a power of 0 in logp "
                "at a row or its neighbour; or pass initvals at which the density is positive in every row."
            )
        unit = np.nan if self.sketch is None else self.sketch.unit
        path, previous, drifting = [theta], here.hessian, 0
        units = np.sqrt(np.abs(np.diag(here.hessian)))
        units[units < TINY] = 1
        decrement = np.nan
        for count in range(self.most_steps):
            moving, spectrum, step = self._direction(theta, here)
            before, decrement, meat = decrement, -here.gradient @ step, None
            change = partial(_change, spectrum, previous, moving)
            if spectrum.definite and self._is_last_step(decrement, before, change):
                meat, unit = self._unit(theta, moving, spectrum)
                # Where one row alone determines a parameter, its meat vanishes only at the minimum itself.
                if meat is None or Spectrum(block(meat - 1e-3 * unit * here.hessian, moving)).definite:
                    return Minimum(self.space.clipped(theta + step), here.hessian, meat, unit)
            if meat is None and (not decrement > self.tolerance**2 * unit or count % 8 == 7 or self.kinked):
                meat, unit = self._unit(theta, moving, spectrum)
            if decrement <= self.tolerance**2 * unit:
                if spectrum.definite and (self.tolerance > _ROUGH_TOLERANCE or change() < _STEADY):
                    return Minimum(self.space.clipped(theta + step), here.hessian, meat, unit)
                drifting += 1
                if _is_saddle(spectrum):
                    step[moving] += spectrum.vectors[:, 0] / spectrum.scale * np.sqrt(unit)
                if drifting > _MOST_DRIFTING:
                    break
            if not count and spectrum.definite:
                step = self._corrected(theta, here, step)
            near = spectrum.definite and decrement < _NEAR * len(moving) * unit and count < _FIRST_STEPS
            # A search that creeps along a bending valley also makes little headway, but there the curvature changes.
            is_slight = spectrum.definite and decrement < _HIDDEN * unit and not drifting and change() < _STEADY
            is_stuck = is_slight and abs(decrement - before) < _SAME * before
            found = None if is_stuck else self._advance(theta, here, step, near)
            if self.kinked and (found is None or here.value - found[1].value < _SLIGHT * unit):
                theta, here = found or (theta, here)
                found = self._poll(theta, here, moving, spectrum, unit) if decrement > len(moving) * unit else None
                if found is None:
                    return Minimum(theta, here.hessian, None, unit)
            if found is None and is_slight:
                return Minimum(theta, here.hessian, meat, unit)
            if found is None:
                break
            previous, (theta, here) = here.hessian, found
            path.append(theta)
        self._fail(path, units, moving[spectrum.degenerate()])

    def _is_last_step(self, decrement: float, before: float, change: Callable[[], float]) -> bool:
        """Say whether a search with a sketch converges so fast that the pass after this step would change nothing."""
        if self.sketch is None or not 0 < decrement < min(_CLOSE * self.sketch.unit, _COLLAPSED * before):
            return False
        last = change()
        return bool(last < _NEARLY_STEADY and last * np.sqrt(decrement / before) < _LAST_CHANGE * self.tolerance)

    def _corrected(self, theta: np.ndarray, here: Expansion, step: np.ndarray) -> np.ndarray:
        """Add the next step as a sketch predicts it, if that is a small change and stays in the box."""
        if self.sketch is None or (self.space.clipped(theta + step) != theta + step).any():
            return step
        there = Expansion(0.0, *self.sketch.after(theta, step, here))
        if not there.is_finite():
            return step
        second = self._direction(theta + step, there)[2]
        both = step + second
        is_inside = (self.space.clipped(theta + both) == theta + both).all()
        return both if is_inside and second @ there.gradient > _SMALL_CORRECTION * (step @ here.gradient) else step

    def _unit(self, theta: np.ndarray, moving: np.ndarray, spectrum: Spectrum) -> tuple[np.ndarray | None, float]:
        """Return the meat, and the Newton decrement of a step of one standard error."""
        if self.meat is None:
            return None, 1.0
        meat = self.meat(theta)
        return meat, spectrum.mean_ratio(block(meat, moving))

    def _direction(self, theta: np.ndarray, here: Expansion) -> tuple[np.ndarray, Spectrum, np.ndarray]:
        """Return the Newton step in the coordinates that no bound holds back."""
        moving, step = self.free, -here.gradient
        while True:
            moving = moving[~self.space.blocked(theta, step)[moving]]
            spectrum, step = Spectrum(block(here.hessian, moving)), np.zeros(len(theta))
            whitener = self._whitener(theta, here, moving, spectrum)
            step[moving] = -whitener @ (whitener.T @ here.gradient[moving])
            if not self.space.blocked(theta, step).any():
                return moving, spectrum, step

    def _whitener(self, theta: np.ndarray, here: Expansion, moving: np.ndarray, spectrum: Spectrum) -> np.ndarray:
        """Return a root of the inverse Hessian, after its negative eigenvalues are made positive.

        Those are taken relative to the meat, so that the step is the same whatever the covariates' origin.
        """
        if self.meat is not None and _is_saddle(spectrum):
            meat = block(self.meat(theta), moving)
            if np.isfinite(meat).all() and Spectrum(meat).definite:
                values, vectors, _ = relative_spectrum(block(here.hessian, moving), meat)
                return vectors / np.sqrt(np.abs(values))
        return spectrum.whitener()

    def _advance(
        self, theta: np.ndarray, here: Expansion, step: np.ndarray, near: bool
    ) -> tuple[np.ndarray, Expansion] | None:
        """Move along `step` to a lower value, stopping exactly on a bound if one is in the way."""
        wall, room = self.space.ahead(theta, step)
        slope, noise = here.gradient @ step, 1e-14 * abs(here.value)
        # From a saddle it is the curvature, and not the slope, that promises a fall.
        least_fall = self.least_fall if step @ here.hessian @ step >= 0 else 0.0

        def point(length: float) -> np.ndarray:
            return np.where(room <= length, wall, theta + length * step)

        def falls(value: float, length: float) -> bool:
            return bool(-np.inf < value <= here.value + _SUFFICIENT * length * slope + noise)

        length = min(1.0, room.min())
        if near:
            there = self.objective.expand(point(length))
            if there.is_finite() and falls(there.value, length):
                return point(length), there
        for attempt in range(200):
            value = self.objective.value(point(length))
            if is_lower := falls(value, length):
                # Far out, Newton's steps can be much too short.
                while not attempt and length < _LONGEST and 2 * length < room.min():
                    further = self.objective.value(point(2 * length))
                    if not -np.inf < further < value - noise:
                        break
                    value, length = further, 2 * length
                there = self.objective.expand(point(length))
                if there.is_finite():
                    return point(length), there
            self._setbacks += is_lower or attempt == _HALVINGS
            if self._setbacks > _MOST_SETBACKS:
                break
            length /= 2 if attempt < _HALVINGS else 8
            if abs(slope) * length < least_fall or np.array_equal(point(length), theta):
                break
        return None

    def _poll(
        self, theta: np.ndarray, here: Expansion, moving: np.ndarray, spectrum: Spectrum, unit: float
    ) -> tuple[np.ndarray, Expansion] | None:
        """Look for a lower value along each axis, since many tied rows make a crease that Newton cannot follow."""
        for length, axis in product((1.0, -1.0, 0.2, -0.2), spectrum.whitener().T):
            point = theta.copy()
            point[moving] += length * np.sqrt(unit) * axis
            point = self.space.clipped(point)
            if -np.inf < self.objective.value(point) < here.value - _SLIGHT * unit:
                return point, self.objective.expand(point)
        return None

    def _fail(self, path: list[np.ndarray], units: np.ndarray, flat: np.ndarray) -> NoReturn:
        moved = np.abs(path[-1] - path[max(len(path) - 4, 0)]) * units
        travelled = np.abs(path[-1] - path[0]) * units
        suspects = np.union1d(flat, np.flatnonzero(moved > max(_SUSPECT * moved.max(), _STILL * travelled.max())))
        suspects, reached = suspects if len(suspects) else self.free, self.space.reported(path[-1])
        names = listing(f"{self.space.labels[i]} (now {reached[i]:.3g})" for i in suspects)
        if all(map(self.space.is_transformed, suspects)):
            raise UnidentifiedError(
                f"No finite estimate was found for {names}: the data push a constrained variable to the edge of its "
                "range, as when an ordering binds or a share is 0. Use sample, or relax the constraint."
            ).at(path[-1], suspects)
        advice = self.space.advice(suspects, on_edge=False) or self.advice or _USUAL_CAUSES
        raise ConvergenceError(
            f"No finite estimate was found for {names}: the loss keeps falling, or is flat, in that direction. {advice}"
        ).at(path[-1], suspects)


def _is_saddle(spectrum: Spectrum) -> bool:
    return not spectrum.definite and spectrum.values.min(initial=0) < _SADDLE


def _change(now: Spectrum, before: np.ndarray, moving: np.ndarray) -> float:
    """Return how far the Hessian of the last step is from the present one, in the metric of the present one."""
    change = now.whitener().T @ (block(before, moving) @ now.whitener())
    change[np.diag_indices(len(change))] -= 1
    return float(max(change.max(initial=0), -change.min(initial=0)))
