"""Draws on any support follow the density, or say that they do not."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_scorematch as pms
from tests.support import finds

pytestmark = pytest.mark.filterwarnings("ignore::pymc_scorematch.ApproximationWarning")


def dirichlet(y, alpha):
    return ((alpha - 1) * pt.log(y)).sum(axis=1)


def draws(logp, *params, size=2000, **options):
    return pms.simulate(pms.Density(logp, *params, **options), size=size, random_seed=0)


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > 0.001


def test_angles_follow_each_rows_von_mises_across_the_cut():
    mu = np.linspace(2, 4, 500)
    y = draws(lambda y, mu: 3 * pt.cos(y - mu), mu, size=(3, 500), support=pms.Circle())
    assert y.shape == (3, 500) and (abs(y) <= np.pi).all()
    assert_follows(np.angle(np.exp(1j * (y - mu))).ravel(), stats.vonmises(3).cdf)


@pytest.mark.parametrize("kappa", [1, 1000])
def test_directions_follow_von_mises_fisher(kappa):
    mean = np.array([0, 0.6, 0.8])
    y = draws(lambda y, eta: y @ eta, kappa * mean, support=pms.Sphere())
    assert_follows(1 - y @ mean, stats.truncexpon(2 * kappa, scale=1 / kappa).cdf)


@pytest.mark.slow
def test_shares_have_the_beta_margins_of_a_dirichlet():
    y = draws(dirichlet, [0.3, 2.0, 5.0], support=pms.Simplex())
    for share, alpha in zip(y.T, [0.3, 2, 5], strict=True):
        assert_follows(share, stats.beta(alpha, 7.3 - alpha).cdf)


@pytest.mark.slow
def test_a_far_region_needs_an_example_and_is_then_filled_evenly():
    centre = np.array([4e5, 5e6])

    def contains(y):
        return ((y - centre) ** 2).sum(axis=1) < 1e6

    with pytest.raises(ValueError, match="examples"):
        draws(lambda y: 0 * y[:, 0], support=pms.Region(contains), dimension=2)
    y = draws(lambda y: 0 * y[:, 0], support=pms.Region(contains, [centre]), dimension=2)
    assert_follows(((y - centre) ** 2).sum(axis=1) / 1e6, "uniform")


@pytest.mark.slow
def test_a_binary_column_shifts_a_normal_one():
    y = draws(lambda y: -((y[:, 1] - y[:, 0]) ** 2) / 2 + y[:, 0], support=pms.Columns(pms.Integers(0, 1), pms.Reals()))
    assert stats.binomtest(int(y[:, 0].sum()), len(y), 1 / (1 + np.exp(-1))).pvalue > 0.001
    assert_follows(y[:, 1] - y[:, 0], "norm")


@pytest.mark.slow
def test_chains_that_stay_in_their_modes_bring_a_warning():
    with finds("not mixed"):
        draws(lambda y: 5000 * pt.cos(2 * y) + pt.cos(y), size=10, support=pms.Circle())


def test_a_density_without_a_finite_total_is_refused():
    with pytest.raises(ValueError, match="finite total"):
        draws(dirichlet, [-0.2, 2.0, 5.0], support=pms.Simplex())
