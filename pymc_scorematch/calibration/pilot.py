"""A short chain of PyMC's that finds the pooled learning rate, which changes as it runs."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_scorematch.calibration.adjustment import Adjustment
from pymc_scorematch.calibration.calibrated_model import Calibration, calibrated_model, set_constants
from pymc_scorematch.calibration.pooling import Averages, Pooling
from pymc_scorematch.engine.coordinates import Coordinates
from pymc_scorematch.errors import report
from pymc_scorematch.progress import progress
from pymc_scorematch.symbolic.models import is_smooth
from pymc_scorematch.symbolic.program import program_of

# The rate changes after each round, from the draws that `_THIN` leaves. It is the mean over the last `_KEPT`.
ROUND, _THIN, _TUNING, _KEPT, _MOST = 30, 5, 10, 6, 40
# The log rate has settled if its earlier and later kept rounds differ by less, which moves an sd by 6%.
_SETTLED_LOG_RATE = 0.12


class Rounds:
    """Iterates the rate to its fixed point, given the draws of one round after another."""

    def __init__(self, pooling: Pooling) -> None:
        self._pooling = pooling
        self._averages: list[Averages] = []
        self._draws: list[np.ndarray] = []
        self._log_rates: list[np.ndarray] = []

    def add(self, thetas: np.ndarray) -> Adjustment:
        """Take a round's draws of theta, and return the adjustment for the next."""
        self._draws.append(thetas[_THIN - 1 :: _THIN])
        self._averages = [*self._averages[1 - _KEPT :], self._pooling.average(self._draws[-1])]
        adjustment = self._pooling.magnitude(self._averages[-1])
        self._log_rates.append(np.log(adjustment.rates))
        return adjustment

    @property
    def _has_settled(self) -> bool:
        if len(self._log_rates) < _TUNING + _KEPT:
            return False
        earlier, later = np.split(np.array(self._log_rates[-_KEPT:]), 2)
        return bool(np.abs(later.mean(axis=0) - earlier.mean(axis=0)).max() < _SETTLED_LOG_RATE)

    @property
    def are_over(self) -> bool:
        return self._has_settled or len(self._log_rates) == _MOST

    def result(self) -> Adjustment:
        """Return the calibration from the last rounds."""
        if not self._has_settled:
            report(
                "unsettled rate",
                "The learning rate was still changing at the end of the pilot run, so intervals may not cover. The "
                "model probably has too many parameters for its rows: give its effects tighter priors, or fewer "
                "levels.",
            )
        return self._pooling.adjustment(Averages.of(self._averages), np.vstack(self._draws[-_KEPT:]))


class _Over(Exception):
    """Ends the pilot chain."""


def run_pilot(
    model: pm.Model, pooling: Pooling, first: Calibration, random_seed: Any, progressbar: bool
) -> tuple[Adjustment, dict[str, np.ndarray]]:
    """Return the adjustment that a chain settles on, and the free variables where that chain ends."""
    pilot, rounds = calibrated_model(model, first), Rounds(pooling)
    theta = Coordinates(pilot).theta_of_variables(first.basis.natural(first.adjustment.centre))
    read = program_of(pilot.value_vars, pilot.replace_rvs_by_values([theta, *pilot.free_RVs]))
    visited: list[list[np.ndarray]] = []

    def after_draw(trace: Any, draw: Any) -> None:
        visited.append(read(*(draw.point[variable.name].copy() for variable in pilot.value_vars)))
        # The first round only leaves the start behind.
        if len(visited) % ROUND or len(visited) == ROUND:
            return
        natural = np.array([values[0] for values in visited[-ROUND:]], dtype=float)
        set_constants(pilot, replace(first, adjustment=rounds.add(first.basis.working(natural.T).T)))
        if rounds.are_over:
            raise _Over

    nuts = {"nuts": {"max_treedepth": 8, "early_max_treedepth": 6}} if is_smooth(pilot) else {}
    with progress("Calibrating", None, progressbar), suppress(_Over):
        pm.sample(
            draws=1,
            tune=ROUND * (_MOST + 1),
            chains=1,
            cores=1,
            model=pilot,
            init="adapt_diag",
            initvals=first.start,
            var_names=[pilot.free_RVs[0].name],
            callback=after_draw,
            random_seed=random_seed,
            quiet=True,
            **nuts,
        )
    if not rounds.are_over:
        raise KeyboardInterrupt  # PyMC takes the user's interruption for the end of a run.
    return rounds.result(), {rv.name: np.asarray(x) for rv, x in zip(pilot.free_RVs, visited[-1][1:], strict=True)}
