"""A seeded quarter of a round of the rules. `make invariants` runs whole rounds, with fresh seeds."""

import pytest

from tests.invariants.trials import Trial, one_round

# Each of these reaches a guard that no other test does.
RARE = [
    Trial("storing_changes_nothing", "poisson", ("dropped rows",), "dependence_test", 1),
    Trial(
        "a_frequency_is_so_many_rows",
        "von_mises",
        ("diffuse", "dispersion", "few rows", "likelihood", "millions"),
        "fit",
        110138,
    ),
    Trial("a_frequency_is_so_many_rows", "von_mises", ("context", "few rows", "millions"), "summary", 385116),
    Trial(
        "a_frequency_is_so_many_rows", "binary items", ("clusters", "missing items", "robust", "skewed"), "fit", 175948
    ),
    Trial("a_frequency_is_so_many_rows", "dirichlet", ("own loss", "sharp"), "compare", 128869),
    Trial("units_move_only_what_they_should", "angles", ("millions",), "fit", 914567),
    Trial("units_move_only_what_they_should", "binary items", ("edges", "few rows"), "compare_networks", 634295),
    Trial(
        "units_move_only_what_they_should",
        "negative_binomial",
        ("context", "dropped rows", "few rows", "lower bound"),
        "means",
        496437,
    ),
    Trial("units_move_only_what_they_should", "logistic", ("lower bound", "own loss", "sharp"), "wald_test", 80849),
    Trial("units_move_only_what_they_should", "cmp_mean", ("few rows", "length bias", "paper"), "loo", 190847),
    Trial(
        "units_move_only_what_they_should",
        "von_mises",
        ("millions", "paper", "rounded", "sharp"),
        "marginal_effects",
        461227,
    ),
    Trial(
        "units_move_only_what_they_should",
        "logistic",
        ("formula for a parameter", "group term", "sharp", "size bias"),
        "wald_test",
        692212,
    ),
    Trial(
        "order_and_blocks_change_nothing",
        "negative_binomial",
        ("diffuse", "field", "millions", "start", "upper bound"),
        "fit",
        433175,
    ),
    Trial("last_digits_change_nothing", "count network", ("edges", "frequencies"), "fit", 59823),
    Trial("the_formula_its_model_and_one_by_hand_agree", "gamma", ("field", "millions", "priors"), "fit", 211024),
    Trial("the_formula_its_model_and_one_by_hand_agree", "von_mises", ("dropped rows", "millions"), "fit", 949842),
    Trial("the_calibrated_density_is_the_plain_one", "cmp_mean", ("hurdle", "paper"), "calibrate", 853908),
    Trial(
        "a_frequency_is_so_many_rows",
        "cmp_mean",
        ("few rows", "paper", "priors, no rate", "zero inflation"),
        "dispersion_test",
        428849,
    ),
    Trial(
        "units_move_only_what_they_should",
        "ordinal items",
        ("few rows", "many missing items", "paper"),
        "network",
        390372,
    ),
    Trial(
        "advice_can_be_followed_and_helps",
        "binary items",
        ("diffuse", "edges", "few rows", "missing items", "priors, one rate", "robust"),
        "network",
        749047,
    ),
    Trial(
        "a_frequency_is_so_many_rows",
        "ordinal items",
        ("context", "few rows", "many missing items", "priors by name"),
        "derive",
        636503,
    ),
    Trial(
        "a_frequency_is_so_many_rows",
        "count network",
        ("edges", "few rows", "paper", "priors by name", "root"),
        "network",
        639990,
    ),
    Trial(
        "order_and_blocks_change_nothing",
        "negative_binomial",
        ("formula for a parameter", "frequencies", "priors by name", "size bias"),
        "fit",
        296277,
    ),
    Trial(
        "units_move_only_what_they_should",
        "logistic",
        ("context", "few rows", "formula for a parameter", "lower bound", "paper"),
        "contrasts",
        168549,
    ),
    Trial(
        "the_formula_its_model_and_one_by_hand_agree", "logistic", ("few rows", "paper", "upper bound"), "fit", 808169
    ),
    Trial("the_formula_its_model_and_one_by_hand_agree", "count network", ("sharp", "size bias"), "fit", 296121),
    Trial(
        "the_formula_its_model_and_one_by_hand_agree",
        "count network",
        ("frequencies", "moves", "priors unused", "root", "sharp"),
        "fit",
        90497,
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "trial", [*one_round(0)[::4], *RARE], ids=lambda trial: ", ".join([trial.rule, trial.kind, trial.verb])
)
def test_the_rule_holds(trial):
    trial.run()
