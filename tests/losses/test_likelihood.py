"""What only a likelihood has, and the log score, which any fit of one response has."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_scorematch as pms
from pymc_scorematch.fitting.estimate import estimate
from pymc_scorematch.fitting.result import source_of
from pymc_scorematch.laws import sums
from tests.support import QUICK, count_frame, finds

COUNTS = count_frame(200)


def test_only_the_likelihood_has_an_aic():
    with pytest.raises(AttributeError, match="score matching has neither"):
        _ = pms.Regression("y ~ x", COUNTS, "poisson").fit().aic
    weights = np.arange(200) % 3
    fit = pms.Regression("y ~ 1", COUNTS, "poisson", loss="likelihood", weights=weights).fit()
    wanted = weights @ stats.poisson.logpmf(COUNTS["y"], np.average(COUNTS["y"], weights=weights))
    assert (fit.log_likelihood, pickle.loads(pickle.dumps(fit)).aic) == pytest.approx((wanted, 2 - 2 * wanted))


def test_an_aic_that_priors_have_moved_says_so():
    fit = pms.Regression("y ~ x", COUNTS, loss="likelihood", priors={"beta": pm.Normal.dist(0, 0.05)}).fit()
    with finds("penalised likelihood"):
        assert fit.aic == pytest.approx(6 - 2 * fit.log_likelihood)


def test_score_matching_of_cmp_sums_nothing(monkeypatch):

    fits = [pms.Regression("y ~ x", COUNTS, loss=loss).fit() for loss in (None, "efficient", "likelihood")]
    monkeypatch.delattr(sums.SummedLaw, "terms")
    for fit in fits[:2]:
        np.testing.assert_allclose(estimate(*source_of(fit)[:2]).theta, source_of(fit)[2])
    with pytest.raises(AttributeError, match="terms"):
        estimate(*source_of(fits[2])[:2])


@pytest.mark.slow
def test_the_log_score_is_the_held_out_log_probability_of_any_family_and_loss():
    def own(mu):
        return pms.Density(lambda y: y * pt.log(mu) - pt.gammaln(y + 1), support=pms.Integers())

    y = COUNTS["y"].to_numpy()[:12]
    exact = pms.Regression("y ~ 1", {"y": y}, "poisson", loss="likelihood").fit()
    fits = {
        name: pms.Regression("y ~ 1", {"y": y}, f).fit()
        for name, f in (("built in", "poisson"), ("own", pms.Family(own, mu="log")))
    }
    table = pms.cross_validate({**fits, "exact": exact}, 12, score="log", progressbar=False)["loss"]
    assert table["exact"] == pytest.approx(-stats.poisson.logpmf(y, (y.sum() - y) / 11).mean())
    assert table["own"] == pytest.approx(table["built in"])
    continuous = pms.Regression("y ~ 1", {"y": y}, "truncated_normal", lower=None).fit()
    with pytest.raises(ValueError, match="kinds of response"):
        pms.cross_validate({"counts": exact, "continuous": continuous}, score="log")


def test_a_continuous_density_of_the_user_is_normalised_by_quadrature():
    shape, y = np.array([0.5, 2.0, 40.0]), np.array([0.1, 3.0, 35.0])
    density = pms.Density(lambda y, a: (a - 1) * pt.log(y) - y, shape, support=pms.Interval(0))
    np.testing.assert_allclose(density.log_probability(y), stats.gamma.logpdf(y, shape), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
def test_the_plain_posterior_of_a_likelihood_has_its_group_under_each_sampler(sampler):
    regression = pms.Regression("y ~ x", COUNTS, "poisson", loss="likelihood")
    idata = regression.sample(150, calibration=None, nuts_sampler=sampler, **{**QUICK, "tune": 150})
    assert pms.compare_uncertainty(regression.fit(), idata)["sd_ratio"].between(0.7, 1.3).all()
    draw = idata.posterior.isel(chain=1, draw=7)
    intercept, slope = draw["beta"].to_numpy()
    wanted = stats.poisson.pmf(COUNTS["y"], np.exp(intercept + slope * COUNTS["x"]))
    np.testing.assert_allclose(idata.log_likelihood["y"][1, 7], np.log(wanted), rtol=1e-7)
    assert az.loo(idata) is not None
