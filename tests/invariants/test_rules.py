"""A seeded quarter of a round of the rules. `make invariants` runs whole rounds, with fresh seeds."""

import pytest

from tests.invariants.trials import one_round


@pytest.mark.slow
@pytest.mark.parametrize("trial", one_round(0)[::4], ids=lambda trial: ", ".join([trial.rule, trial.kind, trial.verb]))
def test_the_rule_holds(trial):
    trial.run()
