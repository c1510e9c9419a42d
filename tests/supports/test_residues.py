"""What arithmetic leaves of a 0 is a 0, and a share that is truly tiny is not."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms


def log_ratios(mu):
    def logp(y, mu):
        centred = pt.log(y) - pt.log(y).mean(axis=1, keepdims=True)
        return -pt.sqr(centred - mu).sum(axis=1) / 2 - pt.log(y).sum(axis=1)

    return pms.Density(logp, pt.stack([mu, -mu, 0]), support=pms.Simplex())


def estimate(shares):
    with pm.Model():
        pms.score_matching("y", log_ratios(pm.Flat("mu")), observed=shares)
        return pms.fit_map().summary().iloc[0]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_remainder_gives_the_fit_of_the_exact_shares(dtype):
    percent = np.random.default_rng(0).multinomial(100, [0.33, 0.63, 0.04], 300)
    shares = (percent / 100).astype(dtype)
    shares[:, 2] = 1 - shares[:, 0] - shares[:, 1]
    assert shares[percent[:, 2] == 0, 2].any()
    exact = estimate(percent / 100)
    assert estimate(shares)["estimate"] == pytest.approx(exact["estimate"], abs=0.01 * exact["se"])


@pytest.mark.slow
def test_tiny_shares_of_a_sparse_dirichlet_are_no_zeros():
    shares = np.random.default_rng(0).dirichlet([0.08, 1, 2], 500)
    assert (shares < 1e-12).mean() > 0.03
    family = pms.Family(lambda alpha: pms.Density.from_dist(pm.Dirichlet.dist(alpha), pms.Simplex()), alpha="log")
    table = pms.Regression("a + b + c ~ 1", pd.DataFrame(shares, columns=list("abc")), family).fit().summary()
    assert (abs(table["estimate"] - np.log([0.08, 1, 2])) < 3 * table["se"]).all()
