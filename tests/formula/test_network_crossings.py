"""Networks where they meet weights, priors, the jackknife and posteriors."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_scorematch as pms
from pymc_scorematch.posterior.uncertainty import Uncertainty

NAMES = list("abcdefgh")
FORMULA = " + ".join(NAMES)


def items(rows, seed=0):
    rng = np.random.default_rng(seed)
    latent = rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 8))
    return pd.DataFrame(1 * (latent > 0), columns=NAMES).assign(g=np.arange(rows) % 2)


@pytest.mark.filterwarnings("ignore:The data")
@pytest.mark.parametrize(("rows", "df"), [(40, 31), (30, 21), (10, 3)])
def test_hc3_spends_the_rows_of_one_response(rows, df):
    fit = pms.Regression(f"{FORMULA} ~ 1", items(rows), "ordinal_graph", priors={}).fit(cov_type="HC3")
    assert fit.df == df
    assert "10 largest of 28" in repr(fit)


def test_a_failure_advises_the_argument_that_brings_in_the_priors():
    for priors, advice in [(None, "priors={}"), ({}, "use_prior=True")]:
        regression = pms.Regression(f"{FORMULA} ~ 1", items(30), "ordinal_graph", priors=priors)
        with pytest.raises(pms.ConvergenceError, match=advice):
            regression.fit(use_prior=False)


@pytest.mark.slow
def test_a_horseshoe_is_sent_to_sample():
    regression = pms.Regression("a + b + c ~ 1", items(200), "ordinal_graph", priors={"interaction": "horseshoe"})
    with pytest.raises(pms.ConvergenceError, match=r"horseshoe.*use sample"):
        regression.fit()


def test_a_few_stray_draws_decide_no_p_value_and_a_spike_does():
    draws = np.tile(stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 4)[:, None], 3)
    draws[0, 1] = -0.1
    draws[:400, 2] = -1e-3
    clean, stray, spiked = Uncertainty.of_draws(draws).p_values(np.asarray) / 2
    assert [clean, stray] == pytest.approx([stats.norm.sf(4)] * 2, rel=0.05)
    assert 0.08 < spiked < 0.1


@pytest.mark.slow
def test_a_large_table_is_compared_as_its_rows_would_be():
    table = pd.DataFrame(product([0, 1], repeat=4), columns=list("abcg"))
    table["n"] = np.random.default_rng(0).poisson(10**7 * np.exp(0.5 * table["a"] * table["b"] - table["g"]))
    regression = pms.Regression("a + b + c ~ g", table, "ordinal_graph", edges="~ g", weights="n")
    fit = regression.fit()
    edges = regression.compare_networks(fit, permutations=199).edges
    # With so many rows, a score test is the Wald test.
    wald = regression.network(fit).xs("g", level="edge_coef")
    np.testing.assert_allclose(edges["statistic"], (wald["estimate"] / wald["se"]) ** 2, rtol=0.02)
    np.testing.assert_allclose(edges["p_value"], wald["p_value"], atol=0.1)


@pytest.mark.slow
def test_a_comparison_refuses_a_size_bias():
    bias = {"log_weight": lambda y: 0.3 * y[:, 0] * y[:, 1]}
    regression = pms.Regression("a + b + c ~ g", items(200), "ordinal_graph", edges="~ g", **bias)
    with pytest.raises(ValueError, match="log_weight"):
        regression.compare_networks(regression.fit())
