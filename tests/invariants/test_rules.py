"""A seeded round of the rules, in which every pair of options meets."""

import pytest

from tests.invariants.trials import one_round


@pytest.mark.slow
@pytest.mark.parametrize("trial", one_round(0), ids=lambda trial: ", ".join([trial.rule, trial.kind, trial.verb]))
def test_the_rule_holds(trial):
    trial.run()
