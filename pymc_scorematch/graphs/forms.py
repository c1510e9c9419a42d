"""Do costly work on a graph once for all graphs of the same form, whatever their data."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort

Result = TypeVar("Result")

_LONGEST_SHAPE = 8


def is_data(leaf: Variable) -> bool:
    """Tell what may differ between data sets from the indices and simple numbers that shape a graph."""
    if not isinstance(leaf, Constant):
        return True
    if not isinstance(leaf.data, np.ndarray):
        return hasattr(leaf.data, "nnz")
    if leaf.data.dtype.kind != "f":
        return leaf.data.size > _LONGEST_SHAPE
    return leaf.data.size != 1 or bool(np.isfinite(leaf.data).all() and 2 * leaf.data.item() not in range(-8, 9))


def _form(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> tuple[Any, ...]:
    """Return a value that is equal for graphs that compute the same function of their inputs."""
    names: dict[Variable, Any] = {variable: (0, index) for index, variable in enumerate(inputs)}

    def name(variable: Any) -> Any:
        return names.get(variable) or variable.signature()

    steps = []
    for node in toposort(outputs, blockers=inputs):
        steps.append((node.op, node.outputs[0].type, *map(name, node.inputs)))
        names.update({output: (len(steps), index) for index, output in enumerate(node.outputs) if output not in names})
    return tuple(variable.type for variable in inputs), tuple(steps), tuple(map(name, outputs))


class ByForm(Generic[Result]):
    """Keeps the results for the `most` latest forms."""

    def __init__(self, most: int) -> None:
        self._most, self._known = most, dict[Any, Result]()

    def get(self, inputs: Sequence[Variable], outputs: Sequence[Variable], make: Callable[[], Result]) -> Result:
        """Return what was made for such a graph before, or else make it."""
        if (found := self._known.pop(form := _form(inputs, outputs), None)) is None:
            found = make()
        self._known[form] = found
        for oldest in list(self._known)[: -self._most]:
            self._known.pop(oldest, None)
        return found
