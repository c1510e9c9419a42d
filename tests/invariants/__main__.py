"""Try the rules with fresh seeds for some minutes, and print a small program for each failure.

Run it by `make invariants MINUTES=30`. It exits with 1 if any trial failed.
"""

import argparse
import io
import secrets
import signal
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr
from functools import partial
from itertools import count

import matplotlib

from tests.invariants.outcomes import Broken
from tests.invariants.trials import one_round

# The processor time that one call of a verb may take, in seconds.
LIMIT = 60


class TooSlow(BaseException):
    """No `except Exception` of the package may catch this."""


def _interrupt(*_):
    raise TooSlow(f"A call took over {LIMIT} s of processor time.")


def failure_of(trial):
    """Return what went wrong in a trial, if anything did."""
    signal.signal(signal.SIGPROF, _interrupt)
    signal.setitimer(signal.ITIMER_PROF, LIMIT, LIMIT)
    try:
        with redirect_stderr(io.StringIO()):
            trial.run()
    except (Exception, TooSlow) as error:
        return error
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return None


def smallest(trial, error, end):
    """Leave out each option without which the trial still fails in the same way, until the time is up."""
    for option in () if isinstance(error, TooSlow) else trial.options:
        if time.monotonic() > end:
            break
        smaller = trial._replace(options=tuple(other for other in trial.options if other != option))
        again = failure_of(smaller)
        if type(again) is type(error):
            trial, error = smaller, again
    return trial, error


def search(seed, seconds, words):
    """Return how many trials ran, and how many of them failed."""
    matplotlib.use("agg")
    end, tried, failed = time.monotonic() + seconds, 0, 0
    for trial in (trial for number in count() for trial in one_round(seed + number, with_slow=True)):
        if time.monotonic() > end:
            break
        if not all(word in repr(trial) for word in words):
            continue
        tried += 1
        error = failure_of(trial)
        if error is not None:
            failed += 1
            trial, error = smallest(trial, error, end)
            lines = [str(error)] if isinstance(error, Broken) else traceback.format_exception(error, limit=-3)
            print(f"\n===== FAILED\n{trial.program}\n\n{''.join(lines)}", flush=True)
    return tried, failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**9))
    parser.add_argument("--only", nargs="+", default=[], help="words that a trial's rule, kind or options hold")
    given = parser.parse_args()
    print(f"Seed {given.seed}", flush=True)
    seeds = [given.seed + 10**9 * worker for worker in range(given.workers)]
    work = partial(search, seconds=60 * given.minutes, words=given.only)
    with ProcessPoolExecutor(given.workers) as pool:
        tried, failed = map(sum, zip(*pool.map(work, seeds), strict=True))
    print(f"{tried - failed} passed, {failed} failed")
    sys.exit(failed > 0)
