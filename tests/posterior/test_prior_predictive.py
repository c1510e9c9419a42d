import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_scorematch as pms
from tests.support import cmp_model, counts, finds

pytestmark = pytest.mark.slow


def test_responses_follow_their_draw_of_the_prior_and_of_an_observed_variable():
    with pm.Model() as model:
        level = pm.Normal("level", 2, 0.5)
        x = pm.Normal("x", level, 0.3, observed=np.zeros(20))
        pms.score_matching("y", pms.Poisson(x), observed=np.arange(20))
    prior = pms.sample_prior_predictive(200, model, random_seed=0, progressbar=False)
    y, mean = prior["prior_predictive"]["y"].to_numpy(), np.exp(prior["prior_predictive"]["x"].to_numpy())
    assert y.dtype == np.int64
    residuals = np.ravel((y - mean) / np.sqrt(mean))
    assert [residuals.mean(), residuals.std()] == pytest.approx([0, 1], abs=0.06)
    assert stats.kstest(np.ravel(prior["prior"]["level"]), stats.norm(2, 0.5).cdf).pvalue > 0.001
    assert set(prior["observed_data"].data_vars) == {"x", "y"}


def test_draws_that_give_no_distribution_are_counted_and_kept():
    with pm.Model() as model:
        density = pms.Density(lambda y, slope: slope * y, pm.Normal("slope", -1, 1), support=pms.Integers())
        pms.score_matching("y", density, observed=[0, 1, 2, 0, 3])
    with finds("improper", r"of 60 prior draws"):
        prior = pms.sample_prior_predictive(60, model, random_seed=0, progressbar=False)
    y, is_improper = prior["prior_predictive"]["y"], prior["prior"]["slope"].to_numpy() >= 0
    np.testing.assert_array_equal(np.isnan(y).all(axis=-1), is_improper)
    assert y.attrs["improper_draws"] == is_improper.sum() > 0


def test_a_flat_prior_is_refused():
    with pytest.raises(ValueError, match="flat prior of beta, nu"):
        pms.sample_prior_predictive(5, cmp_model(*counts(50)))
