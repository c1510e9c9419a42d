"""A count family that writes only its log density and its total works with every other feature."""

import pickle
from typing import ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_scorematch as pms
from pymc_scorematch.densities.counts import CountDensity, MeanCounts
from pymc_scorematch.families.registry import FAMILIES
from pymc_scorematch.predictors.guesses import mean_guess
from tests.support import UNCOMPILED


class Unnormalised(CountDensity):
    """Geometric counts. The constant makes logp(0) neither 0 nor a log probability."""

    signature: ClassVar = {"log_mu": 0}

    def __init__(self, log_mu, lower=0, upper=None):
        super().__init__([log_mu], lower, upper)

    def logp(self, y):
        return self.params[0] - y * pt.softplus(-self.params[0])


class Geometric(Unnormalised, MeanCounts):
    def log_total(self):
        return self.params[0] + pt.softplus(self.params[0])


RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=900), "g": np.arange(900) % 30, "log_time": RNG.uniform(-0.5, 0.5, 900)})
EFFECTS = RNG.normal(0, 0.5, 30)
LOG_MU = 1 + 0.5 * DATA["x"] + DATA["log_time"]
KEPT = RNG.random(900) > 0.3
DATA["y"] = (RNG.geometric(special.expit(-LOG_MU)) - 1) * KEPT
DATA["grouped"] = (RNG.geometric(special.expit(-LOG_MU - EFFECTS[DATA["g"]])) - 1) * KEPT


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    links = {"log_mu": "identity"}
    monkeypatch.setitem(FAMILIES, "geometric", pms.Family.built_in(Geometric, links, guess=mean_guess))
    monkeypatch.setitem(FAMILIES, "unnormalised", pms.Family.built_in(Unnormalised, links))


def probabilities(theta, zeros, y):
    log_mu = theta[0] + theta[1] * DATA["x"] + DATA["log_time"]
    base = stats.geom(special.expit(-log_mu), loc=-1)
    zero = special.expit(theta[2])
    if zeros == "hurdle":
        return np.where(y == 0, zero, (1 - zero) * base.pmf(y) / base.sf(0))
    return zero * (y == 0) + (1 - zero) * base.pmf(y)


@pytest.mark.slow
@pytest.mark.parametrize("zeros", ["zero_inflation", "hurdle"])
def test_its_likelihood_and_its_means_are_scipys(zeros):
    regression = pms.Regression("y ~ x", DATA, "geometric", offset="log_time", loss="likelihood", **{zeros: "~ 1"})
    fit = regression.fit()
    theta = np.append(fit.params["beta"], fit.params["delta"])
    best = optimize.minimize(lambda at: -np.log(probabilities(at, zeros, DATA["y"])).sum(), [1, 0.5, 0])
    assert theta == pytest.approx(best.x, abs=1e-4)
    counts = np.arange(1000)[:, None]
    means = (counts * probabilities(theta, zeros, counts)).sum(axis=0)
    assert regression.predict(fit)["estimate"].to_numpy() == pytest.approx(means, rel=1e-6)


@pytest.mark.parametrize("zeros", [pms.ZeroInflated, pms.Hurdle])
def test_the_ratios_of_its_zero_models_are_those_of_their_laws(zeros):
    density = zeros(Geometric(np.full(3, 0.7)), -0.4)
    y = np.arange(3.0)
    ratios = density.log_ratio(pt.constant(y), 1, pt.constant(np.ones(3, dtype=bool))).eval(mode="FAST_COMPILE")
    assert ratios == pytest.approx(np.log(density.pmf(y + 1) / density.pmf(y)))


@pytest.mark.slow
def test_it_takes_groups_zeros_and_an_offset_at_once():
    regression = pms.Regression("grouped ~ x + (1 | g)", DATA, "geometric", offset="log_time", zero_inflation="~ 1")
    fit = regression.fit()
    table = fit.summary().loc[["beta[Intercept]", "beta[x]", "delta[Intercept]", "sd_g"]]
    assert (np.abs(table["estimate"] - [1, 0.5, special.logit(0.3), 0.5]) < 3 * table["se"]).all()

    intercept, slope, logit, sd = table["estimate"]
    means = special.expit(-logit) * np.exp(intercept + slope * DATA["x"] + DATA["log_time"] + sd**2 / 2)
    assert regression.predict(fit, groups="average")["estimate"].to_numpy() == pytest.approx(means)
    effect = regression.marginal_effects(fit, "x")["estimate"].item()
    assert effect == pytest.approx(slope * means.mean(), rel=1e-3)
    draws = regression.predict(fit, DATA[:60], kind="draws", groups="average", draws=50, random_seed=0)
    assert draws.mean() == pytest.approx(means[:60].mean(), rel=0.2)


@pytest.mark.slow
def test_its_mean_behind_a_hurdle_is_averaged_over_groups():
    regression = pms.Regression("grouped ~ x + (1 | g)", DATA, "geometric", offset="log_time", hurdle="~ 1")
    fit = regression.fit()
    intercept, slope, logit, sd = fit.summary().loc[
        ["beta[Intercept]", "beta[x]", "delta[Intercept]", "sd_g"], "estimate"
    ]
    # A geometric count that is not 0 has the mean 1 + mu.
    means = special.expit(-logit) * (1 + np.exp(intercept + slope * DATA["x"] + DATA["log_time"] + sd**2 / 2))
    assert regression.predict(fit, groups="average")["estimate"].to_numpy() == pytest.approx(means)


def test_without_a_total_it_fits_but_takes_no_zero_model():
    data = DATA[KEPT]
    fits = [pms.Regression("y ~ x", data, name, offset="log_time").fit() for name in ("geometric", "unnormalised")]
    assert fits[1].params["beta"].to_numpy() == pytest.approx(fits[0].params["beta"].to_numpy(), abs=1e-5)
    with pytest.raises(ValueError, match="Unnormalised has no normaliser at all"):
        pms.Regression("y ~ x", DATA, "unnormalised", hurdle="~ 1")


@pytest.mark.parametrize("options", [{"hurdle": "~ 1"}, {"loss": "likelihood"}])
def test_a_total_over_all_counts_is_not_taken_for_a_truncated_one(options):
    with pytest.raises(ValueError, match="no normaliser with an upper bound"):
        pms.Regression("y ~ x", DATA, "geometric", upper=500, **options)


def test_its_truncated_probabilities_need_no_total():
    y = np.arange(2.0, 6)
    mass = stats.geom.pmf(y + 1, 0.5)
    assert Geometric(0.0, 2, 5).log_probability(y) == pytest.approx(np.log(mass / mass.sum()))


def test_messages_list_it():
    with pytest.raises(ValueError, match=r'families of one count \("cmp", .*"geometric"'):
        pms.Regression("y ~ x", DATA, "truncated_normal", hurdle="~ 1")


@pytest.mark.slow
def test_it_is_stored_bootstrapped_and_sampled():
    regression = pms.Regression("y ~ x", DATA, "geometric", offset="log_time", zero_inflation="~ 1")
    fit = pickle.loads(pickle.dumps(regression.fit()))
    se = fit.summary().loc["beta[x]", "se"]
    resampled = pms.bootstrap(fit, 60, random_seed=0, progressbar=False)
    assert resampled.summary().loc["beta[x]", "se"] == pytest.approx(se, rel=0.3)
    idata = regression.sample(300, **UNCOMPILED)
    assert float(idata.posterior["beta"].sel(coef="x").std()) == pytest.approx(se, rel=0.2)
