"""A short chain that finds the pooled learning rate, by changing it as it runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import CompoundStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pymc_scorematch.calibration.adjustment import Adjustment
from pymc_scorematch.calibration.calibrated_model import Calibration, calibrated_model, set_constants
from pymc_scorematch.calibration.log_density import nuts_function
from pymc_scorematch.calibration.pooling import Averages, Pooling
from pymc_scorematch.compat import step_kinds
from pymc_scorematch.engine.coordinates import Coordinates
from pymc_scorematch.errors import warn
from pymc_scorematch.progress import progress
from pymc_scorematch.symbolic.program import program_of

# The rate changes after each round, from the draws that `_THIN` leaves. It is the mean over the last `_KEPT`.
_ROUND, _THIN, _TUNING, _KEPT, _MOST = 30, 5, 10, 6, 40
_LEAPFROGS = 25


class Chain:
    """One chain on a calibrated copy of a model. `sample` takes over its code, for `later` more iterations."""

    def __init__(self, model: pm.Model, calibration: Calibration, random_seed: Any, later: int = 0) -> None:
        self.model, self._calibration = calibrated_model(model, calibration), calibration
        self._rng, self.point = np.random.default_rng(random_seed), self.model.initial_point()
        self.compiled = nuts_function(self.model, self.point, _LEAPFROGS * (later + _ROUND * (_TUNING + _KEPT)))
        kinds = {pm.NUTS: self.model.value_vars} if self.compiled else step_kinds(self.model)
        self._smooth = kinds.pop(pm.NUTS, [])
        if self._smooth and not self.compiled:
            self.compiled = self.model.logp_dlogp_function(self._smooth, ravel_inputs=True, initial_point=self.point)
        self._others = [kind(each, model=self.model, rng=self._rng.spawn(1)[0]) for kind, each in kinds.items()]
        values, centre = self.model.value_vars, calibration.basis.natural(calibration.adjustment.centre)
        self._theta = program_of(
            values, self.model.replace_rvs_by_values([Coordinates(self.model).theta_of_variables(centre)])
        )
        self.restart()

    def restart(self) -> None:
        """Forget all tuning."""
        self._draws: list[np.ndarray] = []
        nuts = [self.nuts(self.model, max_treedepth=8, early_max_treedepth=6)] if self._smooth else []
        self._step = CompoundStep([*nuts, *self._others])

    def _flat(self) -> np.ndarray:
        return np.concatenate([self.point[variable.name].ravel() for variable in self._smooth])

    def nuts(self, model: pm.Model, **options: Any) -> Any:
        """Return NUTS on the compiled code, for this model or a copy, with a metric that starts from the draws."""
        assert self.compiled is not None
        draws = np.array(self._draws[-_KEPT * _ROUND :] or [self._flat()])
        variance = np.where(draws.var(axis=0) > 0, draws.var(axis=0), 1)
        potential = QuadPotentialDiagAdapt(len(variance), draws.mean(axis=0), variance, 10, rng=self._rng.spawn(1)[0])
        variables = [each for each in model.value_vars if each.name in {own.name for own in self._smooth}]
        given = {"logp_dlogp_func": self.compiled, "initial_point": self.point, "rng": self._rng.spawn(1)[0]}
        return pm.NUTS(variables, model=model, potential=potential, **given, **options)

    def use(self, adjustment: Adjustment) -> None:
        """Go on under an adjustment. One without a stretch keeps the model's form, with a stretch of nothing."""
        if not len(adjustment.moved):
            adjustment = unstretched(adjustment, self._calibration.adjustment.moved)
        set_constants(self.model, replace(self._calibration, adjustment=adjustment))

    def variables(self) -> dict[str, np.ndarray]:
        """Return the free variables where the chain now is."""
        values, free = self.model.value_vars, self.model.free_RVs
        found = program_of(values, self.model.replace_rvs_by_values(free))(*(self.point[v.name] for v in values))
        return {rv.name: np.asarray(value) for rv, value in zip(free, found, strict=True)}

    def advance(self, count: int) -> np.ndarray:
        """Return theta after each of some more steps."""
        thetas = []
        for _ in range(count):
            self.point, _ = self._step.step(self.point)
            self._draws += [self._flat()] if self._smooth else []
            thetas.append(self._theta(*(self.point[variable.name] for variable in self.model.value_vars))[0])
        return self._calibration.basis.working(np.array(thetas, dtype=float).T).T


def unstretched(adjustment: Adjustment, moved: np.ndarray) -> Adjustment:
    """Return an adjustment whose C is the identity on the coordinates `moved`."""
    return replace(adjustment, moved=moved, matrix=np.eye(len(moved)))


def _has_settled(log_rates: Sequence[np.ndarray]) -> bool:
    earlier, later = np.split(np.array(log_rates[-_KEPT:]), 2)
    return bool(np.abs(later.mean(axis=0) - earlier.mean(axis=0)).max() < 0.12)


def run_pilot(pooling: Pooling, chain: Chain, progressbar: bool) -> Adjustment:
    """Iterate the rate to its fixed point, and return the calibration there."""
    rounds: list[Averages] = []
    log_rates, draws = [], []
    with progress("Calibrating", None, progressbar):
        chain.advance(_ROUND)
        for count in range(1, _MOST + 1):
            draws.append(chain.advance(_ROUND)[_THIN - 1 :: _THIN])
            rounds = [*rounds[1 - _KEPT :], pooling.average(draws[-1])]
            chain.use(scalar := pooling.magnitude(rounds[-1]))
            log_rates.append(np.log(scalar.rates))
            if count >= _TUNING + _KEPT and _has_settled(log_rates):
                break
        else:
            warn(
                "The learning rate was still changing at the end of the pilot run, so intervals may not cover. The "
                "model probably has too many parameters for its rows: give its effects tighter priors, or fewer levels."
            )
    chain.use(adjustment := pooling.adjustment(Averages.of(rounds), np.vstack(draws[-_KEPT:])))
    return adjustment
