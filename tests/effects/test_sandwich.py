"""The sandwich over groups covers every predictor: the mean, the dispersion and the zero model."""

import numpy as np
import pandas as pd
import pytest

import pymc_scorematch as pms
from tests.support import finds

GROUPS = 16
MODELS = {
    "hurdle": ("zeros", "poisson", {}),
    "zero_inflation": ("zeros", "poisson", {"loss": "likelihood"}),
    "dispersion": ("counts", "cmp", {}),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(GROUPS), 20)
    x = rng.normal(size=len(g))
    counts = rng.poisson(np.exp(1.3 + 0.3 * x + rng.normal(0, 0.4, GROUPS)[g]))
    zeros = counts * (rng.random(len(g)) > rng.uniform(0.1, 0.5, GROUPS)[g])
    return pd.DataFrame({"counts": counts, "zeros": zeros, "x": x, "g": g, "few": 1.0 * (g < 4), "one": 1.0 * (g == 0)})


def fitted(data, side, covariate, cov_type=None, **changes):
    response, family, options = MODELS[side]
    options = {**options, side: f"~ {covariate}", **changes}
    regression = pms.Regression(f"{response} ~ x + few + (1 | g)", data, family, **options)
    return regression.fit(cov_type=cov_type, progressbar=False)


@pytest.mark.parametrize("side", MODELS)
@pytest.mark.slow
def test_hc3_of_every_formula_is_near_the_jackknife_by_refitting(data, side):
    fit = fitted(data, side, "few")
    table = fit.summary().drop("sd_g")
    (loss,) = fit.losses.values()
    refits = [fitted(data[data.g != g], side, "few", loss=loss).summary()["estimate"] for g in range(GROUPS)]
    ratios = table["se"] / np.linalg.norm([each.drop("sd_g") - table["estimate"] for each in refits], axis=0)
    # One Newton step goes further than a refit in a dispersion, as it does without groups.
    assert ratios.between(0.95, 1.2 if side == "dispersion" else 1.07).all(), ratios


def test_a_hurdle_has_the_jackknife_that_it_has_without_the_effects(data):
    plain = pms.Regression("zeros ~ x", data, "poisson", hurdle="~ few", cluster="g").fit(cov_type="HC3")
    np.testing.assert_allclose(fitted(data, "hurdle", "few").se["delta"], plain.se["delta"], rtol=1e-3)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
@pytest.mark.parametrize("side", MODELS)
def test_a_coefficient_that_one_group_sets_is_named(data, side, cov_type):
    with finds("unmeasured", naming=r"(gamma|delta)\[one\]"):
        fit = fitted(data, side, "one", cov_type)
    if side == "hurdle":
        cells = pd.crosstab(data["one"], data["zeros"] == 0).to_numpy()
        assert fit.summary().loc["delta[one]", "se"] > 0.9 * np.sqrt((1 / cells).sum())
