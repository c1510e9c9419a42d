"""A trial is one rule, on one crossing, with one verb and one seed. A round tries every crossing of a covering."""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from tests.invariants.crossings import covering, make_case, misfits
from tests.invariants.models import KINDS
from tests.invariants.rules import RULES, options_are_honoured_or_refused
from tests.invariants.verbs import VERBS

BY_NAME = {rule.__name__: rule for rule in RULES}
# The verbs that most models refuse, and what a kind's name or options must hold for them to do any work.
NEEDS = {
    "network": ("network", "items"),
    "plot_network": ("network", "items"),
    "compare_networks": ("edges",),
    "predict parts": ("hurdle", "zero inflation"),
    "dispersion_test": ("cmp", "negative_binomial"),
}


class Trial(NamedTuple):
    rule: str
    kind: str
    options: tuple
    verb: str
    seed: int

    def run(self):
        case = make_case(self.kind, self.options, self.seed)
        BY_NAME[self.rule](case, VERBS[self.verb], np.random.default_rng(self.seed))

    @property
    def program(self):
        """A program that runs this trial from the repository's root."""
        return f"from tests.invariants.trials import Trial\n\n{self!r}.run()"


def _some_verb(names, kind, options, rng, with_slow):
    """Choose a verb. One that few models serve is likelier on those, and rare on the others."""
    words = " ".join([kind, *options])

    def weight(name):
        if VERBS[name].is_slow:
            return 0.3 * with_slow
        return 1 if name not in NEEDS else 6 if any(word in words for word in NEEDS[name]) else 0.2

    weights = np.array([weight(name) for name in names], dtype=float)
    return names[rng.choice(len(names), p=weights / weights.sum())]


def one_round(seed, with_slow=False):
    """Return a trial for each crossing, with the rules taken in turn, and one for a few that may be refused."""
    rng = np.random.default_rng(seed)
    rules = cycle([list(RULES)[index] for index in rng.permutation(len(RULES))])
    plan = [(rule, *crossing) for rule, crossing in zip(rules, covering(seed), strict=False)]
    refusable = misfits()
    plan += [(options_are_honoured_or_refused, *refusable[i]) for i in rng.choice(len(refusable), len(KINDS))]
    return [
        Trial(rule.__name__, kind, options, _some_verb(RULES[rule], kind, options, rng, with_slow), seed_of_trial)
        for (rule, kind, options), seed_of_trial in zip(plan, rng.integers(10**6, size=len(plan)).tolist(), strict=True)
    ]
