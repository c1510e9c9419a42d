import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_scorematch as pms
from tests.support import finds

TAU = np.array([[20.0, 10.0], [10.0, 30.0]])


def test_the_mean_is_that_of_the_truncated_response():
    assert pms.TruncatedNormal(-0.5, 1).mean() == pytest.approx(0.641078, abs=1e-6)


@given(st.floats(-40, 40), st.floats(0.5, 3), st.sampled_from([np.inf, 0.5, 4]))
def test_draws_follow_scipy_however_far_the_mean_lies(mu, sigma, upper):
    density, reference = (
        pms.TruncatedNormal(mu, sigma, 0, upper),
        stats.truncnorm(-mu / sigma, (upper - mu) / sigma, mu, sigma),
    )
    assert stats.kstest(pms.simulate(density, size=2000, random_seed=0), reference.cdf).pvalue > 1e-4
    np.testing.assert_allclose(density.cdf([-1, reference.ppf(0.3), np.inf]), [0, 0.3, 1], rtol=1e-6)
    assert density.mean() == pytest.approx(reference.mean(), rel=1e-6)


@pytest.mark.parametrize("mu", [(0.3, 0.1), (-2, -1.5), (-2, 3), (-200, -150)])
@pytest.mark.parametrize("sign", [1, -1])
def test_bivariate_draws_match_numerical_integration(mu, sign):
    tau = TAU * [[1, sign], [sign, 1]]
    draws = pms.simulate(pms.TruncatedMvNormal(mu, tau), size=20_000, random_seed=0)
    axes = [(np.arange(800) + 0.5) / 800 * 1.5 * top for top in draws.max(axis=0)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    mass = special.softmax(-((grid - mu) @ tau * (grid - mu)).sum(axis=1) / 2)
    for statistic in (lambda y: y[:, 0], lambda y: y[:, 1], lambda y: y[:, 0] ** 2, lambda y: y.prod(axis=1)):
        assert abs(statistic(draws).mean() - mass @ statistic(grid)) < 4 * stats.sem(statistic(draws))


def test_draws_in_five_dimensions_match_plain_rejection():
    rng, cov = np.random.default_rng(0), 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    lower, upper = np.array([0, -np.inf, 0.5, -1, 0]), np.array([np.inf, 1, 2, np.inf, np.inf])
    plain = rng.multivariate_normal(np.zeros(5), cov, 300_000)
    plain = plain[((plain > lower) & (plain < upper)).all(axis=1)]
    draws = pms.simulate(
        pms.TruncatedMvNormal(np.zeros(5), np.linalg.inv(cov), lower, upper), size=20_000, random_seed=1
    )
    assert stats.ks_2samp(draws, plain).pvalue.min() > 1e-3


@pytest.mark.slow
def test_a_size_biased_gaussian_by_hand_is_found_from_far_away():
    y = np.random.default_rng(0).normal([20, 30], 0.03, (200, 2))
    with pm.Model():
        joined = pm.Flat("joined") * (1 - np.eye(2))
        density = pms.TruncatedMvNormal(pm.Flat("mu", shape=2), pm.HalfFlat("own", shape=2) * np.eye(2) + joined, None)
        pms.score_matching("y", pms.Weighted(density, lambda y: pm.math.log(y[:, 0])), observed=y, loss="moves")
        fit = pms.fit_map(use_prior=False, progressbar=False)
    assert (abs(fit.params["mu"] - [20, 30]) < 3 * 0.03 / 200**0.5).all()


def test_a_precision_by_hand_that_is_not_positive_definite_is_reported():
    # Responses that crowd toward two opposite corners of their box lie on a saddle.
    rng = np.random.default_rng(0)
    y = rng.uniform(-1, 1, (3000, 2))
    y = y[rng.random(3000) < np.exp(2 * (y[:, 0] * y[:, 1] - 1))]
    with pm.Model(), finds("improper", "positive definite"):
        tau = 0.5 * np.eye(2) + pm.Flat("joined") * (1 - np.eye(2))
        pms.score_matching("y", pms.TruncatedMvNormal(np.zeros(2), tau, -1, 1), observed=y)
        pms.fit_map(use_prior=False, progressbar=False)
