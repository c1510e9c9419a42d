"""PyMC's distributions as regression densities."""

import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.support import design, finds

X = design(1500)
CASES = {
    "negative binomial": lambda eta: pm.NegativeBinomial.dist(mu=np.exp(eta), alpha=3.0),
    "zero-inflated": lambda eta: pm.ZeroInflatedPoisson.dist(0.7, np.exp(eta)),
    "censored counts": lambda eta: pm.Censored.dist(pm.Poisson.dist(np.exp(eta)), lower=None, upper=4),
    "skewed": lambda eta: pm.SkewNormal.dist(mu=eta, sigma=1.0, alpha=2.0),
    "beta": lambda eta: pm.Beta.dist(np.exp(eta), 3.0),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_regression_recovers_its_coefficients_and_can_be_redrawn(name):
    support = pms.Integers(0, 4) if name == "censored counts" else None
    y = pms.simulate(pms.Density.from_dist(CASES[name](X @ [0.8, 0.3]), support), random_seed=0)
    with pm.Model():
        pms.score_matching("y", pms.Density.from_dist(CASES[name](X @ pm.Normal("beta", shape=2)), support), observed=y)
        fit = pms.fit_map()
    assert (np.abs(fit.params["beta"] - [0.8, 0.3]) < 4 * fit.se["beta"]).all()
    assert pms.bootstrap(fit, 2, random_seed=0, progressbar=False).n_failed == 0


@pytest.mark.slow
def test_a_simplex_may_be_a_distributions_parameter():
    y = np.random.default_rng(0).choice(3, 1000, p=[0.2, 0.3, 0.5])
    with pm.Model():
        density = pms.Density.from_dist(pm.Categorical.dist(pm.Dirichlet("p", np.ones(3))), pms.Integers(0, 2))
        pms.score_matching("y", density, observed=y)
        np.testing.assert_allclose(pms.fit_map().params["p"], np.bincount(y) / 1000)


def test_shares_of_a_whole_bring_a_warning():
    with finds("other support", naming="sum"):
        pms.pointwise_loss(pms.TruncatedMvNormal(0, np.eye(3), 0, 1), np.random.default_rng(0).dirichlet([2, 3, 4], 50))


@pytest.mark.slow
def test_the_weight_of_modes_far_apart_brings_a_warning():
    rng = np.random.default_rng(0)
    with pm.Model(), finds("few effective rows", naming=" w "):
        w = pm.Uniform("w")
        density = pms.Density.from_dist(pm.NormalMixture.dist([1 - w, w], [-4.0, 4.0], 1.0))
        pms.score_matching("y", density, observed=rng.normal(rng.choice([-4, 4], 500, p=[0.3, 0.7])))
        pms.fit_map(cov_type="HC3")


def test_a_parameter_out_of_range_is_named_and_not_taken_for_a_wrong_shape():
    with pytest.raises(pms.DataError, match="needs sigma > 0"):
        pms.Density.from_dist(pm.Normal.dist(0, [1, -1])).mean()
