"""Run replicates on any `concurrent.futures` executor, with results that do not depend on it."""

import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, as_completed
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import numpy as np
from pytensor import config

from pymc_scorematch.progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_BATCHES = 40


def spawn_seeds(random_seed: Any, count: int) -> list[np.random.SeedSequence]:
    """Return one independent seed for each replicate."""
    return np.random.SeedSequence(np.random.default_rng(random_seed).integers(2**63, size=2).tolist()).spawn(count)


# Keeping the unpickled task keeps its programs too, so that each worker builds them once.
_unpack = lru_cache(maxsize=1)(pickle.loads)


def _run_batch(packed: bytes, items: Sequence[Any]) -> list[Any]:
    task = _unpack(packed)
    return [task(item) for item in items]


def run_all(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    executor: Executor | None,
    description: str,
    progressbar: bool,
) -> list[Result]:
    """Return ``[task(item) for item in items]``."""
    # PyTensor changes these for a moment as it builds a graph. Threads that overlap in that can leave its compiler off.
    settings = config.change_flags(cxx=config.cxx, optdb__max_use_ratio=config.optdb__max_use_ratio)
    with progress(description, len(items), progressbar) as advance, settings:
        if executor is None:
            results = []
            for item in items:
                results.append(task(item))
                advance(1)
            return results
        if not isinstance(executor, Executor):
            raise TypeError("executor must be a concurrent.futures.Executor. For dask, pass client.get_executor().")
        packed, size = cloudpickle.dumps(task), -(-len(items) // _MOST_BATCHES)
        futures = [executor.submit(_run_batch, packed, items[at : at + size]) for at in range(0, len(items), size)]
        try:
            for future in as_completed(futures):
                advance(len(future.result()))
        finally:
            for future in futures:
                if not future.done():
                    future.cancel()
        return [result for future in futures for result in future.result()]
