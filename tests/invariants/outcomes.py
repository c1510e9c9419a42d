"""What came of a call, be it numbers, warnings or a refusal, and whether two calls came to the same."""

import re
import signal
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

import pymc_scorematch as pms
from pymc_scorematch.compat import ELPD_NAMES
from pymc_scorematch.elpd import LeftOut

PACKAGE = str(Path(pms.__file__).parent)
# In standard errors: how far an estimate, or a standard error, may move when it is worked out again.
TOLERANCE = 0.05
OF_SINGLE_ERRORS = ("few effective rows", "leverage", "rough jackknife", "unmeasured")
DOUBTS = (
    *OF_SINGLE_ERRORS,
    "rough loss",
    "long moves",
    "overstretched",
    "posterior sd",
    "misfit",
    "improper",
    "two minima",
)
OUR_WARNINGS = (pms.ReliabilityWarning, pms.BoundaryWarning, pms.ApproximationWarning)


class Broken(AssertionError):
    """A rule does not hold."""


@dataclass(frozen=True)
class Outcome:
    """A call's `result`, or the message of its `refusal`, and the findings that it warned of."""

    result: object
    refusal: str | None
    findings: list

    @property
    def warnings(self):
        return [finding.message for finding in self.findings]

    def has(self, *kinds):
        return any(finding.kind in kinds for finding in self.findings)

    @property
    def messages(self):
        return [*self.warnings, *filter(None, [self.refusal])]

    def __str__(self):
        return "\n".join([*self.messages, "" if self.refusal else str(self.result)])


def _is_refusal(error):
    """Say whether the package raised an error on purpose, with a sentence for the user."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = place.filename.startswith(PACKAGE) and place.line.startswith(("raise", ").at("))
    is_for_users = isinstance(error, ValueError | TypeError | pms.ConvergenceError)
    return is_for_users and (is_ours or "No model on context stack" in str(error))


def _restart_clock():
    """Give a call the whole limit of time, if a search has set one. A user waits for one call, not a whole rule."""
    limit = signal.getitimer(signal.ITIMER_PROF)[1]
    if limit:
        signal.setitimer(signal.ITIMER_PROF, limit, limit)


def attempt(call, *arguments, **keywords):
    """Return the outcome of a call. An error that is no refusal, or a warning from NumPy, breaks every rule."""
    result = refusal = None
    _restart_clock()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(*arguments, **keywords)
        except Exception as error:
            if not _is_refusal(error):
                raise
            refusal = str(error)
        finally:
            plt.close("all")
    for each in caught:
        if issubclass(each.category, RuntimeWarning) and each.filename.startswith(PACKAGE):
            raise Broken(f"A raw warning reached the user from {each.filename}:{each.lineno}: {each.message}")
    ours = [each.message for each in caught if issubclass(each.category, OUR_WARNINGS)]
    return Outcome(result, refusal, [pms.Finding(each.kind, str(each)) for each in ours])


def gist(message):
    """Tell a message from others by its last sentence, which is its remedy, without the numbers."""
    return re.sub(r"[-+]?\d[\d.,e+-]*", "#", re.split(r"(?<=\.) (?=[A-Z])", message)[-1])


def _corners(patch):
    """Return a patch's vertices in the units of the data, which the size of the figure does not change."""
    return patch.get_patch_transform().transform(patch.get_path().vertices)


def numbers(result):
    """Return all numbers in a result of any verb, as one vector."""
    if result is None:
        return np.zeros(0)
    if isinstance(result, LeftOut):
        return np.array([result[ELPD_NAMES["elpd"]], result["se"]])
    if isinstance(result, pd.DataFrame):
        return result.select_dtypes("number").to_numpy(float).ravel()
    if isinstance(result, pms.WaldTest):
        return np.array([result.statistic, result.p_value])
    if isinstance(result, Axes):
        parts = [line.get_xydata() for line in result.lines] + [_corners(patch) for patch in result.patches]
        for collection in result.collections:
            parts += [collection.get_offsets(), *(path.vertices for path in collection.get_paths())]
        parts += [text.get_position() for text in result.texts]
        return np.concatenate([np.zeros(0), *(np.ravel(np.asarray(part, float)) for part in parts)])
    if hasattr(result, "posterior"):
        return numbers(result.posterior)
    if isinstance(result, xr.Dataset | xr.DataTree):
        return np.concatenate([np.ravel(values) for values in result.data_vars.values()])
    return np.ravel(result).astype(float)


def are_identical(first, second):
    if first.refusal or second.refusal:
        return first.refusal == second.refusal
    one, other = numbers(first.result), numbers(second.result)
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-11, atol=0, equal_nan=True)


def _estimates(result):
    """Return a table's estimates beside their errors. A test's z is known to 1, or to its own size."""
    if isinstance(result, LeftOut):
        return numbers(result)[None]
    if "statistic" in result and "estimate" not in result:
        z = np.sqrt(result["statistic"].to_numpy())
        return np.column_stack([z, np.maximum(z, 1)])
    if "inclusion" in result:
        # An inclusion is a Monte Carlo estimate, and is held to `TOLERANCE` of 2.
        return np.column_stack([result["inclusion"], np.full(len(result), 2)])
    return result[["loss" if "loss" in result else "estimate", "se"]].to_numpy()


def distance(first, second):
    """Return the largest gap, in standard errors, between two tables' estimates or errors, or two tests' z."""
    if isinstance(first, pms.WaldTest):
        one, other = np.sqrt([first.statistic, second.statistic])
        return abs(one - other) / max(one, 1)
    if isinstance(first, pd.DataFrame) and list(first.index) != list(second.index):
        return np.inf
    one, other = map(_estimates, (first, second))
    with np.errstate(all="ignore"):
        gaps = np.abs(one - other) / np.fmax(one[:, 1:], other[:, 1:])
    return np.where(
        np.isclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True), 0, np.nan_to_num(gaps, nan=np.inf)
    ).max()


def _both_give_up(first, second):
    """Say whether one search found no minimum or no distribution, and the other one that the user is not to trust."""
    is_lost = re.search("No finite estimate was found|no stable estimate", first.refusal or "")
    return second.has(*DOUBTS) and bool(is_lost or first.has("improper"))


def _gists(outcome, but):
    # Whether a search also meets a higher minimum depends on its path.
    return {gist(finding.message) for finding in outcome.findings if finding.kind not in ("two minima", *but)}


def assert_alike(first, second, tolerance=TOLERANCE, warnings_too=True, but=()):
    """Hold two outcomes to the same refusal, or to nearly the same numbers and the same findings, `but` some."""
    if _both_give_up(first, second) or _both_give_up(second, first):
        return
    if bool(first.refusal) != bool(second.refusal):
        fault = "One is refused and the other is not"
    elif first.refusal:
        return
    elif (gap := distance(first.result, second.result)) > tolerance:
        fault = f"The numbers differ by {gap:.3g} standard errors"
    elif warnings_too and _gists(first, but) != _gists(second, but):
        fault = "The warnings differ"
    else:
        return
    raise Broken(f"{fault}.\n--- first\n{first}\n--- second\n{second}")
