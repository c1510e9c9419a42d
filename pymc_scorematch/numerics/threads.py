"""Work on blocks of rows in several threads, with results that do not depend on how many there are."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
_MOST_THREADS = 8
_AHEAD = 6
# Matrices of this order repay the threads of BLAS.
_LARGE = 1000
_blas: Callable[[], Any] = cache(ThreadpoolController)


def cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _threads() -> int:
    """Follow OMP_NUM_THREADS, and leave the cores to a caller that has threads of its own."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores(), int(asked) if asked.isdigit() else _MOST_THREADS))


@contextmanager
def quiet_blas(order: int = 0) -> Iterator[None]:
    """Keep BLAS to one thread unless matrices are large. Its idle threads spin, and take the cores from the blocks."""
    if order >= _LARGE or _threads() == 1:
        yield
    else:
        with _blas().limit(limits=1, user_api="blas"):
            yield


def in_order(work: Callable[[int], Result], count: int) -> Iterator[Result]:
    """Yield work(0), work(1) and so on. Only a few results wait at any time."""
    threads = 1 if count < 3 else _threads()
    if threads == 1:
        yield from map(work, range(count))
        return
    # The first call builds whatever the others share.
    yield work(0)
    with ThreadPoolExecutor(threads) as pool:
        for start in range(1, count, _AHEAD * threads):
            numbers = range(start, min(start + _AHEAD * threads, count))
            with quiet_blas():
                results = [f.result() for f in [pool.submit(contextvars.copy_context().run, work, n) for n in numbers]]
            yield from results
