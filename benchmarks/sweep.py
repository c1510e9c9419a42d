"""Time each verb on the models of the invariants' table, and list what one option makes over ten times as costly.

The whole table takes hours. So the options take turns, each on another of its kinds, until the time is up.
"""

import signal
import time
from collections import defaultdict
from contextlib import suppress
from functools import cache
from itertools import chain, zip_longest

import matplotlib
import numpy as np

from benchmarks import harness
from tests.invariants.crossings import make_case
from tests.invariants.models import KINDS, OPTIONS
from tests.invariants.outcomes import attempt
from tests.invariants.verbs import VERBS

RATIO = 10
# In seconds of processor time: what nobody would notice, and where a call is cut short.
NOTICEABLE, LIMIT = 1, 10
# These do the work of `sample` again, before that of a verb which is timed on the fit.
REPEATS = ("a posterior", "a model", "calibrate", "compare_uncertainty")
# A slow verb compiles, and the compiler's cache would decide its cost.
TIMED = [name for name, verb in VERBS.items() if not (verb.is_slow or name.endswith(REPEATS))]


class CutShort(BaseException):
    """No `except Exception` of the package may catch this."""


def cut_short(*_):
    raise CutShort


def seconds(case, verb):
    """Return the processor time of a call, or None if it is refused."""
    signal.signal(signal.SIGVTALRM, cut_short)
    signal.setitimer(signal.ITIMER_VIRTUAL, LIMIT)
    start, is_refused = time.process_time(), False
    with suppress(CutShort):
        is_refused = attempt(VERBS[verb].call, case).refusal is not None
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return None if is_refused else time.process_time() - start


def fitted(kind, options):
    """Return a case whose fit is known, so that no verb pays for it."""
    case = make_case(kind, options, harness.SEED)
    attempt(lambda: case.fit)
    return case


@cache
def plain(kind):
    return fitted(kind, ())


@cache
def plain_seconds(kind, verb):
    return seconds(plain(kind), verb)


def turns():
    """Return each kind with each option that it takes, such that every option comes before any comes again."""
    rng = np.random.default_rng(harness.SEED)
    kinds = {option: [name for name, kind in KINDS.items() if option in kind.takes] for option in OPTIONS}
    by_option = [[(str(kind), option) for kind in rng.permutation(names)] for option, names in kinds.items()]
    return [pair for pair in chain(*zip_longest(*by_option)) if pair]


def costly(kind, option, verbs):
    """Yield each verb that the option makes costly, with its seconds and their ratio."""
    case = fitted(kind, (option,))
    for verb in verbs:
        own = seconds(case, verb)
        if own and own > NOTICEABLE and (peer := plain_seconds(kind, verb)) and own > RATIO * peer:
            yield verb, own, own / peer


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    options = parser.parse_args()
    matplotlib.use("agg")
    end, found, done = time.monotonic() + 60 * options.minutes, defaultdict(list), 0
    for kind, option in harness.some(options, turns()):
        if time.monotonic() > end:
            break
        done += 1
        for verb, own, ratio in costly(kind, option, harness.some(options, TIMED)):
            print(f"{kind}, {option}, {verb}: {own:.1f} s, {ratio:.0f} times", flush=True)
            found[option, kind].append((ratio, own, verb))
    rows = []
    for (option, kind), calls in found.items():
        ratio, own, verb = max(calls)
        at_least = "over " * (own >= LIMIT)
        rows.append([option, kind, len(calls), verb, f"{at_least}{ratio:.0f} ({own:.1f} s)"])
    table = harness.table(["Option", "Kind", "Costly verbs", "The worst", "Over the same without"], rows)
    scope = f"This run timed {len(TIMED)} verbs on {done} of the {len(turns())} pairs of a kind and an option."
    harness.publish(options, "speed.md", "sweep", f"{scope}\n\n{table}")


if __name__ == "__main__":
    main()
