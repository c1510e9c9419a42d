"""NumPyro's NUTS on a calibrated model, compiled once for any response and any calibration.

The coverage study draws thousands of posteriors, for which PyMC's own NUTS would take hours.
"""

import os
from dataclasses import replace

import numpy as np

from pymc_scorematch.calibration.calibrated_model import calibrated_model
from pymc_scorematch.calibration.pilot import ROUND
from pymc_scorematch.symbolic.structure import shared_inputs, substitute

TUNING = 330


def unstretched(adjustment, moved):
    """Return an adjustment that has the form of a stretch of some coordinates, and leaves them as they are."""
    return replace(adjustment, moved=moved, matrix=np.eye(len(moved)))


class JaxChain:
    """Stands in for `pm.sample`. Each variable is unbounded, or positive and on a log scale."""

    def __init__(self, model, calibration):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")
        import jax
        from numpyro.infer.hmc import hmc
        from pymc.sampling.jax import get_jaxified_graph

        self.moved, copy = calibration.adjustment.moved, calibrated_model(model, calibration)
        self.names = [variable.name for variable in copy.value_vars]
        shared = {variable: variable.type(name=variable.name) for variable in shared_inputs([copy.logp()])}
        logp = get_jaxified_graph([*copy.value_vars, *shared.values()], substitute([copy.logp()], shared))

        def energy(data):
            return lambda z: -logp(*(z[name] for name in self.names), *(data[v.name] for v in shared))[0]

        self._start, step = hmc(potential_fn_gen=energy, algo="NUTS")

        def advance(state, data):
            value, slope = jax.value_and_grad(energy(data))(state.z)
            state = state._replace(potential_energy=value, z_grad=slope)
            return jax.lax.scan(lambda old, _: ((new := step(old, (data,))), new.z), state, length=ROUND)

        self._advance, self._fresh, self._key = jax.jit(advance), None, jax.random.PRNGKey

    def restart(self, calibration, response, rng):
        """Begin again, untuned, from a calibration's own starting values."""
        self.data, self.calibration = {"response": response}, calibration
        self.use(calibration.adjustment)
        pairs = zip(self.names, calibration.start.values(), strict=True)
        z = {name: np.log(value) if name.endswith("_log__") else value for name, value in pairs}
        if self._fresh is None:
            dense = [tuple(name for name in self.names if name != "effect")]
            self._fresh = self._start(z, TUNING, 0.05, dense_mass=dense, model_args=(self.data,), rng_key=self._key(0))
        self.state = self._fresh._replace(z=z, rng_key=self._key(rng.integers(2**31)))

    def use(self, adjustment):
        if not len(adjustment.moved):
            adjustment = unstretched(adjustment, self.moved)
        self.data |= replace(self.calibration, adjustment=adjustment).constants()

    def advance(self, count):
        """Return theta after each of at least so many more steps."""
        thetas = []
        for _ in range(-(-count // ROUND)):
            self.state, z = self._advance(self.state, self.data)
            parts = [np.exp(z[name]) if name.endswith("_log__") else np.asarray(z[name]) for name in self.names]
            thetas.append(np.column_stack(parts))
        return np.vstack(thetas)
