"""`Jet` under Numba: one call back into NumPy for all rows."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from pytensor.graph import Apply
from pytensor.link.numba.dispatch import numba_funcify

from pymc_scorematch.symbolic.jets import Jet


class BackendJet(Jet):
    """A `Jet` that brings its Numba form along, even into another process."""


@numba_funcify.register(BackendJet)
def _for_numba(op: BackendJet, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    result = numba.types.UniTuple(numba.types.Array(numba.float64, node.outputs[0].ndim, "C"), len(node.outputs))

    def evaluate(inputs: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return tuple(op.evaluate(*inputs))

    @numba.njit
    def jet(*inputs: Any) -> Any:
        with numba.objmode(outputs=result):
            outputs = evaluate(inputs)
        return outputs

    return jet
