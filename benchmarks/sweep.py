"""Time each verb on the models of the invariants' table, and list what one option makes over ten times as costly.

A model has up to six options, and every kind meets each option that it takes. A call that is costly beside the kind's
plain model is then timed without each of its options in turn.
"""

import gc
import signal
import time
from collections import defaultdict
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import matplotlib

from benchmarks import harness
from tests.invariants.crossings import covering, make_case
from tests.invariants.models import KINDS
from tests.invariants.outcomes import attempt
from tests.invariants.verbs import VERBS

RATIO = 10
# In seconds of processor time: what nobody would notice, and the least after which a call is cut short.
NOTICEABLE, LIMIT = 1, 10
# Verbs that only wrap the work of a timed one.
REPEATS = {
    "sample_posterior_predictive": ["sample", "sample a model", "calibrate"],
    "marginal_effects": ["means", "contrasts", "plot_mean"],
    "pit": ["quantile_residuals", "dependence_test", "plot_pit", "plot_residuals"],
    "loo": ["compare"],
    "bootstrap": ["bootstrap's summary", "plot_bootstrap"],
    "to_arviz": ["compare_uncertainty", "plot_uncertainty"],
}
_LEFT_OUT = {name for names in REPEATS.values() for name in names} | {v for v in VERBS if v.endswith("a posterior")}
# A slow verb compiles, and the compiler's cache would decide its cost.
TIMED = [name for name, verb in VERBS.items() if not verb.is_slow and name not in _LEFT_OUT]
SEVERAL = "several together"


class Cost(NamedTuple):
    seconds: float
    is_cut_short: bool
    kind: str
    verb: str
    option: str


class CutShort(BaseException):
    """No `except Exception` of the package may catch this."""


def cut_short(*_):
    raise CutShort


def seconds(case, verb, limit):
    """Return the processor time of a call, which is the limit if it was cut short, or None if it is refused."""
    signal.signal(signal.SIGVTALRM, cut_short)
    start, taken = time.process_time(), limit
    # A collection reads every model that the sweep keeps, and would add seconds to whichever call it fell in.
    gc.disable()
    with suppress(CutShort):
        # The timer repeats, since Python ignores an exception that is raised in a finaliser.
        signal.setitimer(signal.ITIMER_VIRTUAL, limit, NOTICEABLE)
        outcome = attempt(VERBS[verb].call, case)
        taken = None if outcome.refusal else min(time.process_time() - start, limit)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    gc.enable()
    return taken


@cache
def fitted(kind, options):
    """Return a case whose fit is known, so that no verb pays for it; or None if the fit is refused."""
    case = make_case(kind, options, harness.SEED)
    return case if attempt(lambda: case.fit).refusal is None else None


@cache
def plain_seconds(kind, verb):
    return seconds(fitted(kind, ()), verb, LIMIT)


def is_quick_without(option, kind, options, verb, limit):
    case = fitted(kind, tuple(each for each in options if each != option))
    return case is not None and (seconds(case, verb, limit) or limit) < limit


def costs_of(verbs, model):
    """Return the costly calls on one model, once for each option that is to blame; or None if it cannot be fitted."""
    matplotlib.use("agg")
    kind, options = model
    if (case := fitted(kind, options)) is None:
        return None
    found = []
    for verb in verbs:
        plain = plain_seconds(kind, verb)
        bar = max(NOTICEABLE, RATIO * (plain or 0))
        limit = max(bar, LIMIT)
        own = seconds(case, verb, limit)
        if own and own >= bar:
            blamed = [each for each in options if is_quick_without(each, kind, options, verb, own / RATIO)]
            # A verb that the plain model refuses has nothing there to be compared with.
            for option in blamed or [SEVERAL] * bool(plain):
                print(f"{kind}, {options}, {verb}: {own:.1f} s, by {option}", flush=True)
                found.append(Cost(own, own == limit, kind, verb, option))
    return found


def row_of(option, costs):
    worst = max(costs)
    longest = f"{'over ' * worst.is_cut_short}{worst.seconds:.1f} s: {worst.verb}, {worst.kind}"
    return [option, len(costs), ", ".join(sorted({cost.verb for cost in costs})), longest]


def main():
    options = harness.study_options(__doc__, list(KINDS))
    pairs = {frozenset([kind, option]) for kind in options.only for option in KINDS[kind].takes}
    models = harness.some(options, covering(harness.SEED, pairs))
    with harness.workers(options) as executor:
        results = list((executor.map if executor else map)(partial(costs_of, harness.some(options, TIMED)), models))
    by_option = defaultdict(list)
    for cost in (cost for costs in results for cost in costs or ()):
        by_option[cost.option].append(cost)
    rows = [row_of(option, costs) for option, costs in sorted(by_option.items())]
    scope = (
        f"This run timed {len(TIMED)} verbs on {len(models)} models, which hold all {len(pairs)} pairs of a kind and "
        f"an option. The fit refused {results.count(None)} of the models, which were not timed."
    )
    table = harness.table(["Option", "Costly calls", "Their verbs", "The longest"], rows)
    harness.publish(options, "speed.md", "sweep", f"{scope}\n\n{table}")


if __name__ == "__main__":
    main()
