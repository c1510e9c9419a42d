"""A pooled rate that stands in for a dispersion is named, with a remedy that works."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_scorematch as pms
from pymc_scorematch.effects.solver import excess_dispersion
from pymc_scorematch.fitting.result import source_of
from tests.support import finds

FORMULA = "y ~ x + (1 | g)"


def counts(alpha=None, groups=40, size=10, level=1.5, sd=0.5):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(g))
    mu = np.exp(level + 0.3 * x + rng.normal(0, sd, groups)[g])
    return pd.DataFrame({"y": rng.poisson(mu if alpha is None else rng.gamma(alpha, mu / alpha)), "x": x, "g": g})


def fitted(data, family="poisson", **options):
    return pms.Regression(FORMULA, data, family, **options).fit(progressbar=False)


def test_the_implied_rate_is_its_sum_over_the_counts(monkeypatch):
    problem, _, theta = source_of(
        fitted(counts().assign(x=np.resize([-1e-3, 1e-3], 400)), loss=pms.DiscreteLoss("log"))
    )
    y = np.arange(60)
    up, down = special.expit(1 - np.log(y + 1)), y / (y + np.e)
    mass = stats.poisson.pmf(y, np.e)
    expected = mass @ (up * (1 - up) + down * (1 - down)) / (mass @ (up - down) ** 2)
    monkeypatch.setattr("pymc_scorematch.effects.solver._DRAWS", 200_000)
    found = excess_dispersion(problem, np.array([0.0, 0.0, theta[-1]]), np.ones(40), 1.0)
    assert found == pytest.approx(expected, rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"hurdle": "~ 1"}, {"weights": np.resize([1, 2], 400)}])
def test_overdispersed_counts_warn_and_poisson_ones_do_not(options):
    fitted(counts(), **options)
    with finds("dispersion", naming="more.*negative_binomial") as caught:
        fit = fitted(counts(alpha=1.5), **options)
    assert f"Warning: {caught[0].message}" in fit.summary().attrs["notes"]


@pytest.mark.slow
def test_the_remedies_find_the_truth_in_silence():
    data = counts(alpha=1.5)
    table = fitted(data, "negative_binomial").summary()
    assert (np.abs(table["estimate"] - [1.5, 0.3, 1.5, 0.5]) < 3 * table["se"]).all()
    assert fitted(data, loss="likelihood").learning_rates == {"y": 1}


def test_mild_overdispersion_warns_once_there_are_rows_enough_for_it_to_matter():
    fitted(counts(alpha=12, size=8))
    with finds("dispersion", naming=r"sd_g [\d.]+ standard errors"):
        fitted(counts(alpha=12, groups=1000, size=8, sd=0.2))


def test_underdispersed_counts_are_not_sent_to_the_negative_binomial():
    data = counts()
    with finds("dispersion", naming="less") as caught:
        fitted(data.assign(y=np.random.default_rng(0).binomial(10, 0.6 + data["g"] / 110)))
    assert "negative_binomial" not in str(caught[0].message)


def test_an_effect_for_each_row_needs_the_likelihood():
    data = counts(groups=400, size=1)
    with pytest.raises(pms.DataError, match=r'single row.*loss="likelihood"'):
        fitted(data)
    assert float(fitted(data, loss="likelihood").params["sd_g"]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_large_overdispersed_counts_end_in_a_refusal_that_names_the_cure():
    with pytest.raises(pms.ConvergenceError, match=r"far more dispersed.*negative_binomial"):
        fitted(counts(alpha=3, groups=20, level=5, sd=1.5))
