"""A list of function calls that runs in stages, each call as soon as its inputs are known."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import itemgetter, or_
from typing import Any

import numpy as np

_CONSTANT = -1


class Tape:
    """Values live in numbered slots. Calls on constants run at once, and equal calls run once."""

    def __init__(self, inputs: Sequence[int]) -> None:
        """Make slots for so many inputs in each stage."""
        self._values: list[Any] = []
        self._stages: list[int] = []
        # For each slot, a bit for each input that it reads.
        self._reads: list[int] = []
        self._known: dict[Any, int] = {}
        self._calls: list[list[tuple[Callable[..., Any], Sequence[int], int]]] = [[] for _ in inputs]
        self.inputs = [
            [self._add(stage, 1 << len(self._values)) for _ in range(count)] for stage, count in enumerate(inputs)
        ]

    def _add(self, stage: int, reads: int, value: Any = None) -> int:
        self._reads.append(reads)
        self._values.append(value)
        self._stages.append(stage)
        return len(self._values) - 1

    def stage(self, slot: int) -> int:
        return self._stages[slot]

    def inputs_read(self, slot: int) -> int:
        return self._reads[slot].bit_count()

    def is_constant(self, slot: int) -> bool:
        return self._stages[slot] == _CONSTANT

    def value(self, slot: int) -> Any:
        """Return a constant's value."""
        return self._values[slot]

    def constant(self, value: Any) -> int:
        if not isinstance(value, np.ndarray | np.generic) or value.size > 1:
            return self._add(_CONSTANT, 0, value)
        key = (type(value), value.dtype, value.shape, value.tobytes())
        if key not in self._known:
            self._known[key] = self._add(_CONSTANT, 0, value)
        return self._known[key]

    def has(self, function: Callable[..., Any], *sources: int) -> bool:
        return (function, sources) in self._known

    def apply(self, function: Callable[..., Any], *sources: int) -> int:
        """Return the slot of a function's result."""
        if (key := (function, sources)) not in self._known:
            stage = max(map(self.stage, sources), default=_CONSTANT)
            if stage == _CONSTANT:
                self._known[key] = self.constant(function(*map(self.value, sources)))
            else:
                self._known[key] = self._add(stage, reduce(or_, (self._reads[slot] for slot in sources)))
                self._calls[stage].append((function, sources, self._known[key]))
        return self._known[key]

    def close(self, outputs: Sequence[int]) -> None:
        """Drop the calls that no output needs, and free each value after its last use."""
        self._outputs, self._steps, needed = outputs, list[list[Any]](), set(outputs)
        for calls in reversed(self._calls):
            kept = []
            for function, sources, target in reversed(calls):
                if target in needed:
                    read = itemgetter(*sources) if sources[1:] else itemgetter(slice(sources[0], sources[0] + 1))
                    kept.append((function, read, target, tuple(set(sources) - needed)))
                    needed.update(sources)
            self._steps.insert(0, kept[::-1])
        self._values = [value if slot in needed else None for slot, value in enumerate(self._values)]
        del self._known, self._calls, self._reads

    @property
    def size(self) -> int:
        """The number of calls in the last stage."""
        return len(self._steps[-1])

    def __call__(self, *given: Any) -> Any:
        """Run the first stage. That returns the next one, and the last returns the outputs."""
        return self._run(0, self._values, given)

    def _run(self, stage: int, held: list[Any], given: Sequence[Any]) -> Any:
        values = held.copy()
        for slot, value in zip(self.inputs[stage], given, strict=True):
            values[slot] = np.asarray(value) if isinstance(value, float | int | list) else value
        with np.errstate(all="ignore"):
            for function, read, target, spent in self._steps[stage]:
                values[target] = function(*read(values))
                for slot in spent:
                    values[slot] = None
        if stage + 1 < len(self._steps):
            return lambda *later: self._run(stage + 1, values, later)
        return [values[slot] for slot in self._outputs]
