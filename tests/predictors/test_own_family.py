"""A user's density behind a formula."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from tests.support import assert_same_fit, count_frame, design

X = design(400)
RNG = np.random.default_rng(1)
SHAPE = np.exp(X @ [1.5, 0.3])
POSITIVE = pd.DataFrame({"x": X[:, 1], "y": RNG.gamma(SHAPE, np.exp(X @ [0.5, 0.4]) / SHAPE)})


def gamma(mu, shape):
    return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu), support=pms.Interval(lower=0))


def quartic(tilt, steepness):
    return pms.Density(lambda y: tilt * y - steepness * y**4, support=pms.Reals())


GAMMA = pms.Family(gamma, mu="log", shape="log")


@pytest.mark.slow
def test_a_family_is_the_model_written_by_hand():
    regression = pms.Regression("y ~ x", POSITIVE, GAMMA, formulas={"shape": "~ x"})
    fit = regression.fit()
    with pm.Model():
        density = gamma(pt.exp(X @ pm.Flat("beta", shape=2)), pt.exp(X @ pm.Flat("beta_shape", shape=2)))
        pms.score_matching("y", density, observed=POSITIVE["y"], loss="efficient")
        assert_same_fit(fit, pms.fit_map())
    again, stored = pickle.loads(pickle.dumps((regression, fit)))
    means = again.predict(stored, POSITIVE[:3])["estimate"]
    np.testing.assert_allclose(means, np.exp(X[:3] @ fit.params["beta"].to_numpy()), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.slow
def test_the_start_and_the_priors_suit_any_unit_and_any_first_parameter(unit):
    def by_rate(rate, shape):
        return gamma(shape / rate, shape)

    data = POSITIVE.assign(y=POSITIVE["y"] * unit)
    wanted = pms.Regression("y ~ x", POSITIVE, GAMMA).fit().summary()
    regression = pms.Regression("y ~ x", data, pms.Family(by_rate, rate="log", shape="log"))
    for fit, allowed in ((regression.fit(), 1e-3), (regression.fit(use_prior=True), 0.1)):
        gap = fit.summary()["estimate"][1:] * [-1, 1] - wanted["estimate"][1:]
        assert (gap.abs() < allowed * wanted["se"][1:]).all()


@pytest.mark.slow
def test_the_support_is_the_density_s_own_unless_it_is_narrowed():
    family, y = (
        pms.Family(quartic, tilt="identity", steepness="log"),
        pms.simulate(quartic(X @ [0.5, 1], 0.6), random_seed=1),
    )
    data = pd.DataFrame({"x": X[:, 1], "y": y})
    for regression in (pms.Regression("y ~ x", data, family), pms.Regression("y ~ x", data[y > 0], family, lower=0)):
        table = regression.fit().summary()
        assert (np.abs(table["estimate"] - [0.5, 1, 0.6]) < 4 * table["se"]).all()


@pytest.mark.slow
def test_a_built_in_family_is_an_instance():
    data, family = count_frame(), pms.Family(lambda mu, nu: pms.MeanCMP(pt.log(mu), nu), mu="log", nu="log")
    assert_same_fit(*(pms.Regression("y ~ x", data, each, hurdle="~ x").fit() for each in (family, "cmp_mean")))


@pytest.mark.slow
def test_a_logit_link_gives_logistic_regression_its_estimate():
    y = np.random.default_rng(0).random(len(X)) < 0.3
    family = pms.Family(lambda p: pms.Density.from_dist(pm.Bernoulli.dist(p), pms.Integers(0, 1)), p="logit")
    fit = pms.Regression("y ~ 1", {"y": y}, family).fit()
    assert fit.params["beta"].item() == pytest.approx(np.log(y.mean() / (1 - y.mean())))


@pytest.mark.slow
def test_a_variable_that_the_function_reads_may_change_between_regressions():
    family, found = pms.Family(lambda mu: pms.TruncatedNormal(mu * factor, 1.0, None), mu="identity"), []
    for factor in (1, 2):  # noqa: B007
        found.append(pms.Regression("y ~ 1", POSITIVE, family, loss=pms.ContinuousLoss()).fit().params["beta"].item())
    assert found == pytest.approx([POSITIVE["y"].mean(), POSITIVE["y"].mean() / 2])


def own(logp):
    return lambda mu: pms.Density(lambda y: logp(y, mu), support=pms.Reals())


@pytest.mark.parametrize(
    ("make", "links", "message"),
    [
        (gamma, {"mu": "log", "shape": "sqrt"}, "link of shape"),
        (lambda mu: pm.Normal.dist(mu), {"mu": "identity"}, "not a density"),
        (lambda alpha, beta: gamma(alpha, beta), {"alpha": "log", "beta": "log"}, "needs the name 'beta'"),
        (lambda mu: pms.TruncatedNormal(0, 1, lower=mu), {"mu": "identity"}, "cannot estimate a bound"),
        (own(lambda y, mu: -pt.abs(y - mu)), {"mu": "identity"}, "kink"),
        (own(lambda y, mu: -((y - y.mean() - mu) ** 2)), {"mu": "identity"}, "mixes rows"),
        (own(lambda y, mu: -((y - mu - X[:, 1]) ** 2)), {"mu": "identity"}, "reads an array"),
        (own(lambda y, mu: -((y - mu + mu.mean()) ** 2)), {"mu": "identity"}, "mixes rows"),
    ],
)
def test_a_faulty_family_is_refused(make, links, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pms.Regression("y ~ x", POSITIVE, pms.Family(make, **links))


def test_predictions_trace_a_family_once_and_follow_its_parameters():
    calls = []

    def counted(mu, shape):
        calls.append(mu)
        return gamma(mu, shape)

    regression = pms.Regression("y ~ x", POSITIVE, pms.Family(counted, mu="log", shape="log"))
    fit, new = regression.fit(), pd.DataFrame({"x": [-1.0, 0.0, 2.0]})
    before = len(calls)
    found = regression.predict(fit, new)
    assert len(calls) == before + 1
    expected = pms.derive(fit, lambda v: np.exp(v["beta"][0] + v["beta"][1] * new["x"].to_numpy()))
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-5)


def gamma_by_sd(mu, sd):
    return pms.Density.from_dist(pm.Gamma.dist(mu=mu, sigma=sd))


@pytest.mark.parametrize("make", [gamma, gamma_by_sd])
def test_a_mean_without_a_link_that_leaves_its_range_is_named(make):
    family = pms.Family(lambda mu, spread: make(mu, spread), mu="identity", spread="log")
    with pytest.warns(pms.ReliabilityWarning) as caught:
        pms.Regression("y ~ x", POSITIVE, family).fit()
    assert "improper" in [each.message.kind for each in caught]
    x = np.linspace(0, 1, 300)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(2).gamma(30, (4 + x) / 30)})
    regression = pms.Regression("y ~ x", data, family)
    with pytest.raises(pms.DataError, match="The distribution needs"):
        regression.predict(regression.fit(), pd.DataFrame({"x": [-100.0]}))
