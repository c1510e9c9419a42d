"""A trial is one rule, on one crossing, with one verb and one seed. A round tries every crossing of a covering."""

from itertools import cycle
from typing import NamedTuple

import numpy as np

from tests.invariants.crossings import covering, make_case, misfits
from tests.invariants.models import KINDS
from tests.invariants.rules import RULES, options_are_honoured_or_refused, the_interpreter_agrees_with_pytensor
from tests.invariants.verbs import VERBS

BY_NAME = {rule.__name__: rule for rule in RULES}
# The verbs that most models refuse, and what a kind's name or options must hold for them to do any work.
NEEDS = {
    **dict.fromkeys(["network", "plot_network", "select_edges", "predictability"], ("network", "items")),
    **dict.fromkeys(["centrality", "global_strength", "centrality_differences"], ("edges",)),
    **dict.fromkeys(["plot_centrality", "plot the evidence"], ("network", "items")),
    "compare_networks": ("edges",),
    "predict parts": ("hurdle", "zero inflation"),
    "dispersion_test": ("cmp", "negative_binomial"),
    "dispersion_test of a posterior": ("cmp", "negative_binomial"),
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
    """Return a trial for each crossing, with the rules taken in turn, some random graphs, and a few misfits."""
    rng = np.random.default_rng(seed)
    of_models = [rule for rule in RULES if rule is not the_interpreter_agrees_with_pytensor]
    rules = cycle(rng.permutation(of_models))
    plan = [(rule, *crossing) for rule, crossing in zip(rules, covering(seed), strict=False)]
    plan += [(the_interpreter_agrees_with_pytensor, "poisson", ())] * (len(plan) // len(of_models))
    refusable = misfits()
    plan += [(options_are_honoured_or_refused, *refusable[i]) for i in rng.choice(len(refusable), len(KINDS))]
    # A run that ends within a round has then met every part of it.
    plan = [plan[index] for index in rng.permutation(len(plan))]
    return [
        Trial(rule.__name__, kind, options, _some_verb(RULES[rule], kind, options, rng, with_slow), seed_of_trial)
        for (rule, kind, options), seed_of_trial in zip(plan, rng.integers(10**6, size=len(plan)).tolist(), strict=True)
    ]
