import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from tests.support import finds

Y = np.random.default_rng(0).gamma(4, size=200)


def fit(logp, support=None, y=Y):
    with pm.Model():
        mu = pm.HalfNormal("mu", 3)
        density = logp(mu) if support is None else pms.Density(logp, mu, support=support)
        pms.score_matching("y", density, observed=y)
        return pms.fit_map(use_prior=False)


BROKEN = {
    "mixes rows": (lambda y, mu: -((y - y.mean() - mu) ** 2), pms.Reals()),
    "scalar": (lambda y, mu: -((y - mu) ** 2).sum(), pms.Reals()),
    "kink": (lambda y, mu: -abs(y - mu), pms.Reals()),
    "kink or a jump": (lambda y, mu: -((y - mu) ** 2) + (y > 3), pms.Reals()),
    "has a kink": (lambda mu: pms.Density.from_dist(pm.Laplace.dist(mu + 100, 1)), None),
    "moves with a parameter": (lambda y, mu: pt.switch(y < 10 * mu, -y, -np.inf), pms.Interval(0)),
    "support of logp moves": (lambda y, mu: pt.log(10 * mu - y), pms.Interval(0)),
    "inside the support": (lambda y, mu: mu * pt.log(y) - y, pms.Reals()),
    "bound depends on the parameter mu": (lambda mu: pms.TruncatedNormal(0, 1, lower=-mu), None),
    "cannot estimate a bound": (lambda mu: pms.Density.from_dist(pm.Uniform.dist(0, 30 * mu)), None),
    "log_weight returned a scalar": (lambda mu: pms.Weighted(pms.TruncatedNormal(mu, 1), pt.sum), None),
    "Rows must be independent": (lambda mu: pms.Weighted(pms.TruncatedNormal(mu, 1), lambda y: y / y.max()), None),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_assumption_is_named(cause):
    with pytest.raises(ValueError, match=cause):
        fit(*BROKEN[cause])


SOUND = {
    "smooth abs": (lambda y, mu: -(abs(y - mu) ** 2), pms.Reals()),
    "fixed knot": (lambda y, mu: -((y - mu) ** 2) - pt.maximum(y - 8, 0) ** 2, pms.Reals()),
    "kink outside": (lambda y, mu: -((y - mu) ** 2) / 8 - abs(y) / 100, pms.Interval(0)),
    "overflow": (lambda y, mu: y - mu - 2 * pt.log(1 + pt.exp(y - mu)), pms.Reals()),
    "student": (lambda mu: pms.Density.from_dist(pm.StudentT.dist(nu=5, mu=mu, sigma=2)), None),
    "logistic": (lambda mu: pms.Density.from_dist(pm.Logistic.dist(mu, 1), pms.Interval(0)), None),
    "weibull": (lambda mu: pms.Density.from_dist(pm.Weibull.dist(2, mu)), None),
    "lognormal": (lambda mu: pms.Density.from_dist(pm.LogNormal.dist(pt.log(mu), 0.5)), None),
}


@pytest.mark.filterwarnings("ignore:.*fewer than 3 rows:pymc_scorematch.ReliabilityWarning")
@pytest.mark.parametrize("name", SOUND)
@pytest.mark.slow
def test_a_sound_density_passes_and_finds_the_centre(name):
    assert 3 < fit(*SOUND[name]).params["mu"] < 5.5


def test_a_join_that_moves_with_a_parameter_brings_a_warning():
    with pm.Model(), finds("kink"):
        huber = pms.Density(
            lambda y, mu: -pt.switch(abs(y - mu) < 1, (y - mu) ** 2 / 2, abs(y - mu) - 0.5),
            pm.Flat("mu"),
            support=pms.Reals(),
        )
        pms.pointwise_loss(huber, Y)


@pytest.mark.slow
def test_a_logp_may_close_over_a_model_variable():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pms.score_matching("y", pms.Density(lambda y: -((y - mu) ** 2) / 2, support=pms.Reals()), observed=Y)
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert (
        logp({"mu": 1.0}) == logp({"mu": 1.0}) == pytest.approx(-((Y - 1) ** 2 - 2).sum() - 0.5 - np.log(2 * np.pi) / 2)
    )
    fitted = pms.fit_map(model, use_prior=False)
    assert fitted.params["mu"] == pytest.approx(Y.mean())
    assert fitted.se["mu"] == pytest.approx(Y.std() / np.sqrt(len(Y)))


@pytest.mark.slow
def test_a_discrete_distribution_may_end_before_its_stated_support():
    y = np.random.default_rng(0).binomial(6, 0.7, 1000)
    fitted = fit(lambda odds: pms.Density.from_dist(pm.Binomial.dist(6, odds / (1 + odds))), y=y)
    assert abs(fitted.params["mu"] - 7 / 3) < 4 * fitted.se["mu"]
