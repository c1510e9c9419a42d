"""The likelihoods that the studies compare against are maxima of independently computed likelihoods."""

import numpy as np
import pytest
from scipy import stats

import pymc_scorematch as pms
from benchmarks.settings import counts, gaussians


def assert_is_maximum(log_likelihood, estimate, se):
    for step in np.diag(0.01 * se):
        above, here, below = (log_likelihood(estimate + sign * step) for sign in (1, 0, -1))
        assert abs(above - below) < 0.01 * (2 * here - above - below)


def test_the_cmp_baseline():
    setting = counts(200, 0.6, 3)
    y = setting.draw(np.random.default_rng(0))
    assert_is_maximum(lambda t: np.log(pms.CMP(setting.x @ t[:2], t[2]).pmf(y)).sum(), *setting.estimate("exact", y))


@pytest.mark.slow
def test_the_truncated_gaussian_baseline():
    setting = gaussians(60, inside=1)
    y = setting.draw(np.random.default_rng(0))
    nodes, weights = np.polynomial.legendre.leggauss(120)
    grid = np.stack(np.meshgrid(1.5 * (nodes + 1), 1.5 * (nodes + 1)), axis=-1).reshape(-1, 2)

    def log_likelihood(theta):
        normal = stats.multivariate_normal(cov=np.linalg.inv(theta[4:][[[0, 1], [1, 2]]]))
        mu = setting.x @ theta[:4].reshape(2, 2)
        return (
            normal.logpdf(y - mu) - np.log(normal.pdf(grid - mu[:, None]) @ np.outer(weights, weights).ravel())
        ).sum()

    assert_is_maximum(log_likelihood, *setting.estimate("exact", y))
