import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_scorematch as pms

MOMENTS = [
    (np.log(9), 2, 2.737078, 1.508404),
    (np.log(18), 2, 3.984188, None),
    (np.log(0.68), 0.007, 2.062096, 6.212563),
    (np.log(0.9), 0, 9, 90),
    (np.log(1e6), 20, 1.488355, 0.250145),
    (5.25, 0.4, 501_320.80, 1_253_300.1),
]


@pytest.mark.parametrize(("log_lam", "nu", "mean", "variance"), MOMENTS)
def test_moments_and_draws_match_known_values(log_lam, nu, mean, variance):
    density = pms.CMP(log_lam, nu)
    assert density.mean() == pytest.approx(mean, abs=1e-6, rel=1e-7)
    if variance:
        assert density.variance() == pytest.approx(variance, abs=1e-6, rel=1e-7)
    draws = pms.simulate(density, size=100_000, random_seed=0)
    assert abs(draws.mean() - mean) < 4 * np.sqrt(density.variance() / len(draws))
    assert draws.var() == pytest.approx(density.variance(), rel=0.04)


@given(st.floats(-4, 4), st.floats(0.7, 6), st.integers(0, 30), st.one_of(st.none(), st.integers(0, 40)))
def test_probabilities_and_draws_match_a_brute_force_sum(log_lam, nu, lower, width):
    upper = None if width is None else lower + width
    y = np.arange(lower, 2000 if upper is None else upper + 1)
    mass = special.softmax(y * log_lam - nu * special.gammaln(y + 1))
    density = pms.CMP(log_lam, nu, lower, upper)
    np.testing.assert_allclose(density.pmf(y), mass, rtol=1e-8, atol=1e-300)
    np.testing.assert_allclose(density.cdf(y), mass.cumsum(), atol=1e-11)
    assert density.cdf(lower - 1) == density.pmf(lower + 0.5) == 0
    draws = pms.simulate(density, size=20_000, random_seed=0)
    found = np.bincount(draws - lower, minlength=len(y)).cumsum() / len(draws)
    assert np.abs(found - mass.cumsum()).max() < 2.2 / np.sqrt(len(draws))


def test_rows_of_very_different_size_are_poisson_at_nu_one():
    rate = np.array([1e-8, 0.3, 40, 3e6])
    density = pms.CMP(np.log(rate), 1)
    np.testing.assert_allclose(density.mean(), rate, rtol=1e-9)
    np.testing.assert_allclose(density.cdf(np.floor(rate)), stats.poisson.cdf(np.floor(rate), rate), rtol=1e-8)


@pytest.mark.parametrize("sharpness", [20, 40, 80, 160, 300])
def test_a_wide_peak_at_a_million_has_the_mean_of_its_plain_sum(sharpness):
    nu = sharpness / 1.2e6
    log_lam, y = nu * np.log(1.2e6), np.arange(6e6)
    mass = special.softmax(y * log_lam - nu * special.gammaln(y + 1))
    assert pms.CMP(log_lam, nu).mean() == pytest.approx(mass @ y, rel=1e-12)


def test_draws_keep_their_spread_at_huge_counts():
    draws = pms.simulate(pms.CMP(math.log(1e14), 1), size=20_000, random_seed=0)
    assert stats.kstest((draws - 1e14) / 1e7, "norm").pvalue > 1e-3


@pytest.mark.parametrize(("log_lam", "nu"), [(0, 0), (0.5, 0), (-1, -0.1), (np.nan, 1)])
def test_what_is_no_distribution_is_refused(log_lam, nu):
    for use in (pms.simulate, pms.CMP.mean):
        with pytest.raises(ValueError, match="no distribution"):
            use(pms.CMP(log_lam, nu))


def test_counts_that_cannot_be_held_are_refused():
    with pytest.raises(ValueError, match=r"2\^53"):
        pms.simulate(pms.CMP(1, 0.01))
