"""Priors, parameterisations, weights and several terms."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytest
import scipy.sparse

import pymc_scorematch as pms
from tests.support import assert_same_fit, cmp_model, counts

X, Y = counts()
NORMAL = np.random.default_rng(0).normal(2, 3, 300)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make_nu",
    [
        lambda: pm.Uniform("nu", 0.01, 10),
        lambda: pm.Deterministic("nu", pm.math.exp(pm.Flat("log_nu"))),
        lambda: pm.HalfFlat("nu", default_transform=None),
    ],
)
def test_the_parameterisation_and_the_order_do_not_matter(make_nu):
    with pm.Model() as model:
        nu = make_nu()
        pms.score_matching("y", pms.CMP(X @ pm.Flat("beta", shape=2), nu), observed=Y)
    assert_same_fit(pms.fit_map(model), pms.fit_map(cmp_model(X, Y)), ["beta", "nu"])


@pytest.mark.parametrize("rate", [1e-8, 1, 1e8])
@pytest.mark.parametrize("calibration", ["curvature", "magnitude"])
def test_a_prior_has_its_conjugate_weight_at_any_scale_of_the_loss(rate, calibration):
    with pm.Model():
        pms.score_matching(
            "y", pms.TruncatedNormal(pm.Normal("mu", 0, 0.2), 1, None), observed=NORMAL, learning_rate=rate
        )
        fit = pms.fit_map(calibration=calibration)
    precision = 300 / NORMAL.var()
    assert fit.params["mu"] == pytest.approx(NORMAL.mean() * precision / (precision + 25))
    assert fit.se["mu"] == pytest.approx((precision + 25) ** -0.5)
    assert fit.learning_rates["y"] == pytest.approx(1 / (2 * NORMAL.var()))


@pytest.mark.slow
def test_a_simplex_gets_the_multinomial_estimates():
    y = np.random.default_rng(0).choice(2, 500, p=[0.3, 0.7])
    with pm.Model():
        p = pm.Dirichlet("p", np.ones(2))
        pms.score_matching(
            "y", pms.Density(lambda y: pm.math.log(p)[y.astype(int)], support=pms.Integers(0, 1)), observed=y
        )
        fit = pms.fit_map()
    np.testing.assert_allclose(fit.params["p"], [1 - y.mean(), y.mean()])
    np.testing.assert_allclose(fit.se["p"], y.std() / np.sqrt(500), rtol=1e-5)


@pytest.mark.parametrize(("cov_type", "clustered"), [("HC0", True), ("HC1", False)])
def test_frequency_weights_of_a_hand_written_model_equal_repeated_rows(cov_type, clustered):
    weights, cluster = np.random.default_rng(0).integers(0, 4, 300), np.arange(300) // 3
    rows = np.repeat(np.arange(300), weights)
    weighted = pms.fit_map(
        cmp_model(X, Y, sd=1, weights=weights), cov_type=cov_type, cluster=cluster if clustered else None
    )
    repeated = pms.fit_map(
        cmp_model(X[rows], Y[rows], sd=1), cov_type=cov_type, cluster=cluster[rows] if clustered else None
    )
    assert_same_fit(weighted, repeated)


def test_hc1_is_the_usual_factor():
    model, cluster = cmp_model(X, Y), np.arange(300) // 10
    for labels, factor in ((None, 300 / 297), (cluster, 30 / 29 * 299 / 297)):
        plain, inflated = (pms.fit_map(model, cov_type=kind, cluster=labels).cov for kind in ("HC0", "HC1"))
        np.testing.assert_allclose(inflated, factor * plain)


def test_a_refit_on_new_data_equals_a_fresh_model_and_builds_nothing(monkeypatch):
    with pm.Model() as model:
        x, y = pm.Data("x", X[:70]), pm.Data("response", Y[:70])
        pms.score_matching("y", pms.CMP(x @ pm.Flat("beta", shape=2), pm.HalfFlat("nu")), observed=y)
        before = pms.fit_map()
        pm.set_data({"x": X[:100]})
        with pytest.raises(pms.DataError, match="set_data"):
            pms.fit_map()
        pm.set_data({"response": Y[:100]})
    with monkeypatch.context() as patch:
        patch.setattr("pytensor.tensor.grad", None)
        after = pms.fit_map(model)
    assert_same_fit(after, pms.fit_map(cmp_model(X[:100], Y[:100])))
    assert pms.pit(before).shape == (70,)


def two_terms(parts, dims=None):
    with pm.Model(coords={"row": range(300)}) as model:
        beta, nu = pm.Flat("beta", shape=2), pm.HalfFlat("nu")
        for name, rows in zip("ab", parts, strict=True):
            pms.score_matching(name, pms.CMP(X[rows] @ beta, nu), observed=Y[rows], dims=dims)
    return model


def test_two_halves_equal_the_whole():
    assert_same_fit(pms.fit_map(two_terms([slice(100), slice(100, None)])), pms.fit_map(cmp_model(X, Y)))


def test_terms_on_one_dimension_share_their_rows():
    once = pms.fit_map(cmp_model(X, Y))
    assert_same_fit(pms.fit_map(two_terms([slice(None)] * 2, "row")), once)
    np.testing.assert_allclose(pms.fit_map(two_terms([slice(None)] * 2)).cov, once.cov / 2, rtol=1e-5)


def test_unrelated_terms_keep_their_own_scales():
    with cmp_model(X, Y) as model:
        pms.score_matching("z", pms.TruncatedNormal(pm.Flat("mu"), 1e-6, None), observed=NORMAL)
    fit = pms.fit_map(model, calibration="magnitude")
    assert_same_fit(fit, pms.fit_map(cmp_model(X, Y)), ["beta", "nu"])
    assert fit.se["mu"] == pytest.approx(NORMAL.std() / np.sqrt(300))


def test_an_ordinary_likelihood_is_not_rescaled():
    extra = np.array([1.0, 1.5, 0.5, 2.0])
    with pm.Model():
        mu = pm.Normal("mu", 0, 0.01)
        pms.score_matching("y", pms.TruncatedNormal(mu, 1, None), observed=NORMAL)
        pm.Normal("extra", mu, 0.2, observed=extra)
        fit = pms.fit_map(use_prior=False)
    precisions = [300 / NORMAL.var(), 100]
    assert fit.params["mu"] == pytest.approx(np.average([NORMAL.mean(), extra.mean()], weights=precisions))
    assert fit.se["mu"] == pytest.approx(sum(precisions) ** -0.5)


def test_a_variable_that_nothing_informs_is_named():
    with cmp_model(X, Y):
        pm.Normal("spare", 3, 2)
        assert pms.fit_map().se["spare"] == pytest.approx(2)
        with pytest.raises(pms.ConvergenceError, match="spare"):
            pms.fit_map(use_prior=False)


def test_the_degenerate_mode_of_a_hierarchy_is_refused():
    with pm.Model(), pytest.raises(pms.ConvergenceError, match="Use sample"):
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd"), shape=10)
        pms.score_matching("y", pms.CMP(effects[np.arange(300) % 10], 1), observed=Y)
        pms.fit_map()


def test_a_sparse_design_equals_a_dense_one():
    with pm.Model():
        design = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(X))
        log_lam = pytensor.sparse.structured_dot(design, pm.Flat("beta", shape=2)[:, None])[:, 0]
        pms.score_matching("y", pms.CMP(log_lam, pm.HalfFlat("nu")), observed=Y)
        assert_same_fit(pms.fit_map(), pms.fit_map(cmp_model(X, Y)))


@pytest.mark.slow
def test_a_mode_on_a_priors_kink_is_explained():
    with pm.Model(), pytest.raises(pms.ConvergenceError, match="kink"):
        pms.score_matching("y", pms.CMP(X @ pm.Laplace("beta", 0, np.array([5, 1e-3])), 1), observed=Y)
        pms.fit_map()


@pytest.mark.slow
def test_an_ordering_that_binds_is_explained():
    with pm.Model(), pytest.raises(pms.ConvergenceError, match="ordering binds"):
        levels = pm.Normal("levels", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
        pms.score_matching("y", pms.CMP(levels[(X[:, 1] < 0).astype(int)], 1), observed=Y)
        pms.fit_map()
