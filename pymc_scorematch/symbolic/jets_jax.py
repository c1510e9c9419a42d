"""`Jet` under JAX: one call back into NumPy for all rows, which also supplies the derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from pytensor.link.jax.dispatch import jax_funcify

from pymc_scorematch.symbolic.jets import Jet


class BackendJet(Jet):
    """A `Jet` that brings its JAX form along, even into another process."""


@jax_funcify.register(BackendJet)
def _for_jax(op: BackendJet, **kwargs: Any) -> Callable[..., Any]:
    @jax.custom_jvp
    def jet(*inputs: Any) -> Any:
        shapes = [jax.ShapeDtypeStruct(jnp.shape(inputs[0]), jnp.float64)] * len(op.orders)
        call = partial(jax.pure_callback, op.evaluate, shapes, *inputs, vmap_method="broadcast_all")
        # A table leaves NaN for the rows that it has served.
        return jax.lax.cond(jnp.isnan(inputs[0]).all(), lambda: [inputs[0]] * len(shapes), call)

    @jet.defjvp
    def _(inputs: Any, tangents: Any) -> Any:
        outputs, variables = jet(*inputs), range(op.variables)
        known = [sum(outputs[op.derivative(i, v)] * tangents[v] for v in variables) for i in range(1 + op.variables)]
        return outputs, [*known, *(jnp.nan * tangents[0] for _ in outputs[len(known) :])]

    return jet
