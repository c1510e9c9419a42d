"""The package's errors, the findings that it warns of, and the phrases that their messages share."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from types import FrameType
from typing import Any, Self

import numpy as np

_PACKAGE = str(Path(__file__).parent)
NOTE_PREFIX = "Warning: "


class DataError(ValueError):
    """The data cannot be used as given. The message names the rows or columns.

    Examples
    --------
    >>> pms.Regression("y ~ 1", pd.DataFrame({"y": [2, 0, -1]}), "cmp").fit()
    Traceback (most recent call last):
        ...
    pymc_scorematch.DataError: The response 'y' is negative, ... in 1 row (position 2); ...
    """


class ConvergenceError(RuntimeError):
    """No finite, unique minimum was found. The message names the parameters.

    Examples
    --------
    >>> data = pd.DataFrame({"y": [0, 0, 0, 1, 1, 1], "x": range(6)})  # perfect separation
    >>> try:
    ...     pms.Regression("y ~ x", data, "bernoulli").fit()
    ... except pms.ConvergenceError as error:
    ...     print(error)
    No finite estimate exists for beta[Intercept], beta[x]: the covariates separate ...
    """

    # Where a search that failed had got to, and the positions of the parameters that it could not identify.
    reached: Any = None
    suspects: Any = ()

    def at(self, reached: np.ndarray, suspects: np.ndarray) -> Self:
        self.reached, self.suspects = reached, suspects
        return self


class UnidentifiedError(ConvergenceError, DataError):
    """The loss is constant along some direction, so only a prior could identify the parameters."""


class ImproperDensityError(ValueError):
    """A density has no finite, positive total at these parameters."""

    # A mask of the rows that are at fault, or True for all of them.
    rows: Any = True

    def at(self, rows: np.ndarray) -> Self:
        self.rows = rows
        return self


class BoundaryWarning(UserWarning):
    """An estimate lies on the edge of its range, or responses pile up on the edge of their support.

    Examples
    --------
    >>> data = pd.DataFrame({"y": [2, 3, 4] * 20})  # less dispersed than Poisson
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = pms.Regression("y ~ 1", data, "negative_binomial").fit()
    >>> print(caught[0].category.__name__, caught[0].message.kind)
    BoundaryWarning edge
    """


class ReliabilityWarning(UserWarning):
    """A result was returned, but there is a stated reason to doubt it.

    Examples
    --------
    >>> data = pd.DataFrame({"y": [1, 2, 3, 4] * 15, "x": [*range(59), 1000]})
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = pms.Regression("y ~ x", data, "poisson").fit()
    >>> print(caught[0].category.__name__, caught[0].message.kind)
    ReliabilityWarning leverage
    """


class ApproximationWarning(UserWarning):
    """A result comes from a Markov chain or a Monte Carlo average, not from an exact method.

    Examples
    --------
    >>> density = pms.Density(lambda y: -(y**4).sum(axis=1), support=pms.Reals(), dimension=2)
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     draws = pms.simulate(density, size=10, random_seed=1)
    >>> print(caught[0].category.__name__, caught[0].message.kind)
    ApproximationWarning approximate
    """


@dataclass(frozen=True)
class Finding:
    """A reason to doubt a result.

    Parameters
    ----------
    kind : str
        What was found, such as ``"edge"`` or ``"leverage"``. Programs can rely on it, while the wording may change.
    message : str
        The cause and the remedy, as the warning gave them.

    Examples
    --------
    >>> import warnings
    >>> data = pd.DataFrame({"y": [2, 3, 4] * 20})  # less dispersed than Poisson
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = pms.Regression("y ~ 1", data, "negative_binomial").fit()
    >>> print([finding.kind for finding in fit.findings])
    ['edge']
    """

    kind: str
    message: str

    def __str__(self) -> str:
        return self.message


# The lists that gather this thread's findings, and whether those stay unspoken.
_LISTENERS: ContextVar[tuple[tuple[list[Finding], ...], bool]] = ContextVar("listeners", default=((), False))


@contextmanager
def gathered(quietly: bool = False) -> Iterator[list[Finding]]:
    """Collect what this thread reports. If `quietly`, it reaches neither the user nor an outer collection.

    Python's `catch_warnings` would change every thread's filters.
    """
    findings: list[Finding] = []
    outer, is_quiet = ((), True) if quietly else _LISTENERS.get()
    token = _LISTENERS.set(((*outer, findings), is_quiet))
    try:
        yield findings
    finally:
        _LISTENERS.reset(token)


def report(kind: str, message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Record a finding, and warn of it at the first line outside this package. The warning has the `kind` too."""
    listeners, is_quiet = _LISTENERS.get()
    for findings in listeners:
        findings.append(Finding(kind, message))
    if is_quiet:
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warning = category(message)
    vars(warning)["kind"] = kind
    warnings.warn(warning, stacklevel=level)


def as_notes(findings: Iterable[Finding]) -> list[str]:
    """Return the lines in which a result keeps some findings."""
    return [f"{NOTE_PREFIX}{finding}" for finding in dict.fromkeys(findings)]


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join the first few items, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def describe_rows(bad: np.ndarray) -> str:
    """Say how many rows a mask marks, and which come first."""
    rows = np.flatnonzero(np.atleast_1d(bad).reshape(len(np.atleast_1d(bad)), -1).any(axis=1))
    if len(rows) == 1:
        return f"1 row (position {rows[0]})"
    return f"{len(rows)} rows (positions {listing(rows[:5])}{', ...' if len(rows) > 5 else ''})"


def suggestion(name: str, known: Iterable[Any]) -> str:
    """Offer the known name nearest to a misspelt one, or list them."""
    names = {str(item).casefold(): str(item) for item in known}
    near = get_close_matches(name.casefold(), names, n=1, cutoff=0.5)
    return f"Did you mean {names[near[0]]!r}?" if near else f"Choose from: {listing(map(repr, names.values()))}."


def check_choice(argument: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among an argument's choices."""
    options = list(choices)
    if not any(value is option or (isinstance(value, str) and value == option) for option in options):
        raise ValueError(f"{argument} must be one of {listing(map(repr, options), 20)}; got {value!r}.")


def check_count(argument: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number that is large enough."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{argument} must be a whole number, at least {least}; got {value!r}.")


def interval_tails(ci_prob: float) -> tuple[float, float]:
    """Return the two probabilities that bound a central interval."""
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie between 0 and 1, as in 0.95; got {ci_prob!r}.")
    return (1 - ci_prob) / 2, (1 + ci_prob) / 2
