"""Progress bars."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_QUIET_SECONDS = 3.0


@contextmanager
def _reports(description: str) -> Iterator[None]:
    """Write a line when work has gone on for a few seconds, and again each time that the wait has doubled."""
    done = threading.Event()

    def report() -> None:
        waited = 0.0
        while not done.wait(waited or _QUIET_SECONDS):
            waited += waited or _QUIET_SECONDS
            print(f"{description}: {waited:g} s so far", file=sys.stderr, flush=True)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def progress(description: str, total: int | None, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. Without a total it only shows that work goes on.

    A notebook or a log then gets lines, and only for long work, since a bar would stay in its output.
    """
    if not show:
        yield lambda done: None
        return
    console = Console(stderr=True)
    if total is None and not console.is_terminal:
        with _reports(description):
            yield lambda done: None
        return
    counts = [] if total is None else [MofNCompleteColumn()]
    columns = [TextColumn(description, markup=False), BarColumn(), *counts, TimeElapsedColumn()]
    with Progress(*columns, console=console, transient=total is None, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.advance(task, done)
