"""What the user sees: a table that prints with its notes, and a bar for work that takes long."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_QUIET_SECONDS = 3.0


def _number(value: float) -> str:
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


class Summary(pd.DataFrame):
    """A DataFrame that shows ``attrs["notes"]`` above itself. What is derived from it is a plain DataFrame."""

    def _notes(self) -> list[str]:
        return list(self.attrs.get("notes", ()))

    def _shown(self) -> pd.DataFrame:
        """Programs find a statistic under `z`, whatever ``attrs["statistic"]`` calls it in print."""
        return self.rename(columns={"z": self.attrs.get("statistic", "z")})

    def __repr__(self) -> str:
        table = self._shown().to_string(float_format=_number, max_rows=200)
        return "\n".join([*self._notes(), "", table])

    def _repr_html_(self) -> str:
        # The classes stop notebooks from typesetting a label such as $x_$.
        notes = "<br>".join(escape(note) for note in self._notes())
        with pd.option_context("display.max_colwidth", None):
            table = self._shown().to_html(float_format=_number, max_rows=200, escape=True, border=0)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{notes}</p>{table}</div>'


def summary_table(columns: Any, index: Any, notes: Sequence[str]) -> Summary:
    """Return a `Summary` with its notes."""
    table = Summary(columns, index=index)
    table.attrs["notes"] = list(notes)
    return table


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
