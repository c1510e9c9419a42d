"""Keep what was made from a graph, for later graphs that compute the same function."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

Result = TypeVar("Result")


def _form(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> tuple[Any, ...]:
    """Return a value that is equal for graphs that compute the same function of their inputs."""
    names: dict[Variable, Any] = {variable: (0, index) for index, variable in enumerate(inputs)}

    def name(variable: Any) -> Any:
        if variable in names:
            return names[variable]
        # A signature would hold the user's own array, which may change.
        is_array = isinstance(variable.data, np.ndarray)
        return (variable.type, variable.data.shape, variable.data.tobytes()) if is_array else variable.signature()

    steps = []
    for node in toposort(outputs, blockers=inputs):
        steps.append((node.op, node.outputs[0].type, *map(name, node.inputs)))
        names.update({output: (len(steps), index) for index, output in enumerate(node.outputs) if output not in names})
    return tuple(variable.type for variable in inputs), tuple(steps), tuple(map(name, outputs))


class ByForm(Generic[Result]):
    """Keeps the results for the `most` latest forms."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._known: dict[Any, Result] = {}

    def get(self, inputs: Sequence[Variable], outputs: Sequence[Variable], make: Callable[[], Result]) -> Result:
        """Return what was made for such a graph before, or else make it."""
        form = _form(inputs, outputs)
        found = self._known.pop(form, None)
        if found is None:
            found = make()
        self._known[form] = found
        for oldest in list(self._known)[: -self._most]:
            self._known.pop(oldest, None)
        return found
