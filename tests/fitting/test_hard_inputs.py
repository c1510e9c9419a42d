"""Inputs on which an optimiser could fail, or report a wrong number."""

from functools import partial

import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.support import assert_same_fit, cmp_model, counts, design, finds

X, Y = counts()


def by_hand(x, y, **options):
    return pms.fit_map(cmp_model(x, y, names=[f"x{j}" for j in range(x.shape[1])]), **options)


def by_formula(x, y, **options):
    columns = {f"x{j}": column for j, column in enumerate(x.T)}
    return pms.Regression(f"y ~ 0 + {' + '.join(columns)}", columns | {"y": y}).fit(**options)


@pytest.fixture(params=[by_hand, by_formula])
def fit(request):
    return request.param


def test_an_uncentred_covariate_gives_the_standardised_fit(fit):
    x = design(200)
    raw = x * [1, 10] + [0, 500]
    y = pms.simulate(pms.CMP(raw @ [-0.05, 0.05], np.exp(2)), random_seed=1)
    far, near = fit(raw, y).summary(), fit(x, y).summary()
    np.testing.assert_allclose(far.iloc[1:, :2] * np.array([[10], [1]]), near.iloc[1:, :2], rtol=1e-5)


def test_counts_near_half_a_million(fit):
    x, y = counts(500, (5.25, 0.05), 0.4)
    table = fit(x, y).summary()
    assert (np.abs(table["estimate"] - [5.25, 0.05, 0.4]) < 4 * table["se"]).all()
    with_prior = pms.fit_map(cmp_model(x, y, sd=10)).summary()
    assert (np.abs(with_prior["estimate"].to_numpy() - table["estimate"]) < 0.2 * table["se"]).all()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_rescaling_a_covariate_of_a_hand_written_model_rescales_its_coefficient_only(factor):
    scaled, plain = by_hand(X * [1, factor], Y).summary(), by_hand(X, Y).summary()
    np.testing.assert_allclose(scaled.iloc[:, :2] * np.array([[1], [factor], [1]]), plain.iloc[:, :2], rtol=1e-5)


@pytest.mark.parametrize("intercept", [50, -50, 700])
def test_a_start_on_the_plateau_reaches_the_minimum(intercept):
    x, y = counts(1000, (-1.5, 0.3), 1)
    assert_same_fit(by_hand(x, y, initvals={"beta": [intercept, 0]}), by_hand(x, y))


def test_a_prior_that_holds_the_estimate_on_the_plateau_is_reported():
    with pm.Model(), pytest.raises(pms.ConvergenceError, match="plateau"):
        pms.score_matching("y", pms.CMP(pm.Normal("a", 50, 0.01), 1), observed=Y)
        pms.fit_map()


def overdispersed():
    x = design(2000)
    return x, np.random.default_rng(1).negative_binomial(0.4, 0.4 / (0.4 + np.exp(x @ [-0.5, 0.3])))


def test_overdispersed_counts_put_nu_on_its_bound(fit):
    x, y = overdispersed()
    with finds("edge", naming="nu = 0.*geometric"):
        result = fit(x, y)
    with pm.Model():
        pms.score_matching("y", pms.CMP(x @ pm.Flat("beta", shape=2), 0), observed=y)
        np.testing.assert_allclose(result.params["beta"], pms.fit_map().params["beta"], atol=1e-6)
    assert result.at_bound == ("nu",)
    assert result.params["nu"] == 0
    assert result.summary()["se"].between(0.01, 0.5).all()
    assert (result.to_arviz(200, random_seed=0).posterior["nu"] > 0).all()


def test_a_prior_that_vanishes_at_the_bound_keeps_the_mode_inside():
    x, y = overdispersed()
    with pm.Model():
        pms.score_matching("y", pms.CMP(x @ pm.Flat("beta", shape=2), pm.Gamma("nu", 2, 1)), observed=y)
        assert 0 < pms.fit_map().params["nu"] < 0.1


LEVEL = np.arange(300) < 20
NO_ESTIMATE = {
    "constant": (X, np.full(300, 3), "nu"),
    "constant, no covariate": (X[:, :1], np.full(300, 3), "nu"),
    "zeros": (X, np.zeros(300), "nu"),
    "binary": (X, Y > 1, r"for nu \(now [^)]*\):"),
    "empty level": (np.column_stack([X, LEVEL]), Y * ~LEVEL, r"for beta\[x2\]( \(now [^)]*\))?:"),
    "collinear": (np.column_stack([X, 2 * X[:, 1]]), Y, r"of beta\[x1\], beta\[x2\]:"),
    "empty column": (np.column_stack([X, np.zeros(300)]), Y, r"of beta\[x2\]:"),
    "few rows": (X[:2], Y[:2], "3 parameters but only 2 rows"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NO_ESTIMATE)
def test_parameters_without_an_estimate_are_named(fit, name):
    x, y, message = NO_ESTIMATE[name]
    with pytest.raises(pms.ConvergenceError, match=message):
        fit(x, y)


@pytest.mark.filterwarnings("ignore:Fewer than 5 rows inform x2")
def test_a_level_with_one_row_does_not_get_a_tiny_standard_error(fit):
    single = np.arange(300) == np.argmax(Y == 2)
    with finds("unmeasured", naming=r"beta\[x2\]"):
        assert fit(np.column_stack([X, single]), Y).se["beta"][2] > 0.5


def test_a_bound_on_a_flat_tail_does_not_give_a_tiny_standard_error():
    with pm.Model(), pytest.warns(pms.ReliabilityWarning), pytest.warns(pms.BoundaryWarning):
        pms.score_matching("y", pms.CMP(pm.Flat("a"), pm.Uniform("nu", 0.01, 10)), observed=Y > 1)
        assert pms.fit_map().se["nu"] > 5


def test_too_few_clusters_are_counted(fit):
    with pytest.raises(pms.DataError, match="3 parameters but only 3 clusters"):
        fit(X, Y, cluster=np.arange(300) % 3)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_gaussian_is_fitted_at_any_scale_from_the_default_start(scale):
    y = scale * np.random.default_rng(0).normal(1000, 1, 200)
    with pm.Model():
        pms.score_matching("y", pms.TruncatedNormal(pm.Flat("mu"), pm.HalfFlat("sigma"), None), observed=y)
        table = pms.fit_map().summary()
    np.testing.assert_allclose(table["estimate"], [y.mean(), y.std()], rtol=1e-7)
    assert table.loc["mu", "se"] == pytest.approx(y.std() / np.sqrt(200), rel=1e-4)


def test_models_that_cannot_be_fitted_are_refused():
    with pm.Model():
        pm.Normal("a", shape=5001)
        with pytest.raises(ValueError, match="no score-matching term"):
            pms.fit_map()
        pms.score_matching("y", pms.CMP(0, 1), observed=Y)
        with pytest.raises(ValueError, match="5,000"):
            pms.fit_map()
        pm.Bernoulli("switch", 0.5)
        with pytest.raises(ValueError, match=r"discrete free variables \(switch\)"):
            pms.fit_map()


def with_a_linear_scale(**options):
    """Return a model in which the scale of a distribution is negative at the priors' centre."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    with pm.Model() as model:
        scale = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x - 0.5
        y = np.exp(rng.normal(0, 0.3 + 0.4 * x))
        pms.score_matching("y", pms.Density.from_dist(pm.LogNormal.dist(0, scale)), observed=y, **options)
    return model


@pytest.mark.parametrize("verb", [pms.fit_map, partial(pms.fit_map, use_prior=False), pms.calibrate])
def test_a_start_that_breaks_a_constraint_is_named(verb):
    with pytest.raises(pms.ConvergenceError, match=r"'y' needs sigma > 0.*initvals"):
        verb(with_a_linear_scale(loss="moves"))


def test_an_estimate_that_breaks_a_constraint_is_reported_and_initvals_cure_it():
    model = with_a_linear_scale()
    with finds("improper", "sigma > 0"):
        mirrored = pms.fit_map(model, use_prior=False)
    fit = pms.fit_map(model, use_prior=False, initvals={"a": 1})
    assert float(fit.params["b"]) == pytest.approx(0.4, abs=3 * float(fit.se["b"]))
    assert float(mirrored.params["b"]) == pytest.approx(-float(fit.params["b"]), rel=1e-3)


def test_an_estimate_beyond_a_constraint_is_reported_where_the_loss_is_smooth_across_it():
    y = np.random.default_rng(0).beta(2, 1, 500)
    with pm.Model(), finds("improper", "lam > 0|mu > 0|mu >= 0"):
        density = pms.Density.from_dist(pm.Exponential.dist(pm.Normal("rate", 1, 5)), pms.Interval(0, 1))
        pms.score_matching("y", density, observed=y)
        assert float(pms.fit_map().params["rate"]) < 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "dist",
    [lambda mu, scale: pm.Logistic.dist(mu, scale), lambda mu, scale: pm.StudentT.dist(4, mu=mu, lam=scale)],
    ids=["logistic by its scale", "t by its precision"],
)
def test_an_own_family_with_a_location_and_a_scale_fits_in_any_units(dist):
    family = pms.Family(lambda mu, scale: pms.Density.from_dist(dist(mu, scale)), mu="identity", scale="log")
    rng = np.random.default_rng(0)
    x = rng.normal(15, 5, 100)
    y = 0.3 * x + rng.logistic(size=100)
    slopes = [
        pms.Regression("y ~ x", {"x": x, "y": unit * y}, family).fit().summary().loc["beta[x]", ["estimate", "se"]]
        / unit
        for unit in (1, 1e-3, 1e3)
    ]
    assert abs(slopes[0]["estimate"] - 0.3) < 3 * slopes[0]["se"]
    np.testing.assert_allclose(slopes[1:], [slopes[0]] * 2, rtol=1e-3)
