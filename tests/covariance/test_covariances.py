import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_scorematch as pms
from tests.support import UNCOMPILED, assert_same_fit, cmp_model, count_frame, counts, design, finds

SILENT = {"progressbar": False}


def poisson(data, formula="y ~ x", **options):
    return pms.Regression(formula, data, "poisson", loss="likelihood", **options)


def one_step_jackknife(gradients, hessians, labels):
    total = hessians.sum(axis=0)
    units = [labels == label for label in np.unique(labels)]
    moves = np.array([np.linalg.solve(total - hessians[u].sum(axis=0), gradients[u].sum(axis=0)) for u in units])
    return moves.T @ moves


def by_differences(losses, theta):
    """Each row's gradient and Hessian."""
    steps = 1e-4 * np.eye(len(theta))

    def gradients(at):
        return np.column_stack([losses(at + step) - losses(at - step) for step in steps]) / 2e-4

    return gradients(theta), np.stack([gradients(theta + s) - gradients(theta - s) for s in steps], axis=2) / 2e-4


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.booleans(), st.booleans())
@pytest.mark.slow
def test_hc3_is_the_one_step_jackknife_of_a_poisson_regression(seed, clustered, weighted):
    (x, y), rng = counts(40, nu=1, seed=seed), np.random.default_rng(seed)
    labels, weights = rng.integers(12, size=40) if clustered else np.arange(40), rng.uniform(1, 5, 40) ** weighted
    regression = poisson({"x": x[:, 1], "y": y}, weights=weights, weight_type="sampling")
    fit = regression.fit(cov_type="HC3", cluster=labels if clustered else None, **SILENT)
    mean = np.exp(x @ fit.params["beta"].values)
    parts = (weights * (mean - y))[:, None] * x, np.einsum("n,na,nb->nab", weights * mean, x, x)
    np.testing.assert_allclose(fit.cov, one_step_jackknife(*parts, labels), rtol=1e-6, atol=1e-10)
    assert fit.df == (len(set(labels)) - 1 if clustered else 38)


@pytest.mark.slow
@pytest.mark.parametrize("labels", [None, np.arange(60) % 14])
def test_hc3_of_the_papers_loss_matches_differences_by_formula_and_by_hand(labels):
    x, y = counts(60)

    def losses(theta):
        up, down = (x @ theta[:2] - theta[2] * np.log(np.maximum(k, 1)) for k in (y + 1, y))
        return special.expit(up) ** 2 + (y > 0) * special.expit(-down) ** 2

    options = {"cov_type": "HC3", "cluster": labels, **SILENT}
    fit = pms.Regression("y ~ x", {"x": x[:, 1], "y": y}).fit(**options)
    parts = by_differences(losses, fit.summary()["estimate"].to_numpy())
    np.testing.assert_allclose(fit.cov, one_step_jackknife(*parts, np.arange(60) if labels is None else labels), 1e-4)
    assert_same_fit(fit, pms.fit_map(cmp_model(x, y), use_prior=False, **options))
    assert_same_fit(fit, pms.fit_map(cmp_model(x, y, sd=1e4), **options))
    assert_same_fit(fit, pms.fit_map(cmp_model(x, y, sd=1e4), calibration=None, **options))


def test_hc3_holds_for_a_loss_that_has_no_few_predictors():
    y = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.5], [0.5, 1]], 30)
    with pm.Model() as model:
        mu, c = pm.Flat("mu", shape=2), pm.Flat("c")
        tau = np.eye(2) + c * pt.constant(1 - np.eye(2))
        pms.score_matching("y", pms.TruncatedMvNormal(mu, tau, None), observed=y)
    fit = pms.fit_map(model, use_prior=False, cov_type="HC3", **SILENT)
    parts = by_differences(
        lambda t: (((t[:2] - y) @ [[1, t[2]], [t[2], 1]]) ** 2).sum(axis=1), fit.summary()["estimate"].to_numpy()
    )
    np.testing.assert_allclose(fit.cov, one_step_jackknife(*parts, np.arange(30)), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("labels", [None, np.arange(50) % 17])
def test_hc3_takes_the_terms_and_the_responses_of_a_unit_together(labels):
    x, y = counts(50)
    y = np.column_stack([y, np.random.default_rng(5).poisson(1 + y)])
    with pm.Model(coords={"unit": range(50)}) as model:
        beta, shift = pm.Flat("beta", shape=2), pm.Flat("shift")
        for j in (0, 1):
            density = pms.Poisson(x @ beta + j * shift)
            pms.score_matching(f"y{j}", density, observed=y[:, j], loss="likelihood", dims="unit")
    fit = pms.fit_map(model, use_prior=False, cov_type="HC3", cluster=labels, **SILENT)

    def losses(theta):
        linear = (x @ theta[:2])[:, None] + [0, theta[2]]
        return (np.exp(linear) - y * linear).sum(axis=1)

    parts = by_differences(losses, fit.summary()["estimate"].to_numpy())
    expected = one_step_jackknife(*parts, np.arange(50) if labels is None else labels)
    np.testing.assert_allclose(fit.cov, expected, rtol=1e-4)


def test_hc3_brings_t_to_every_interval_and_test():
    regression = poisson(count_frame(25, nu=1))
    fit = pickle.loads(pickle.dumps(regression.fit(cov_type="HC3", **SILENT)))
    tables = fit.summary(), regression.predict(fit, kind="linear"), regression.marginal_effects(fit)
    for table in tables:
        np.testing.assert_allclose(table["ci_upper"] - table["estimate"], stats.t.ppf(0.975, 23) * table["se"])
        assert "t on 23" in repr(table)
    np.testing.assert_allclose(tables[0]["p_value"], 2 * stats.t.sf(np.abs(tables[0]["z"]), 23))
    assert fit.wald_test("beta[x] = 0").p_value == pytest.approx(tables[0].loc["beta[x]", "p_value"])
    beta = fit.params["beta"].values
    joint = fit.wald_test("beta[x] = 0, beta[Intercept] = 0")
    assert joint.p_value == pytest.approx(stats.f.sf(beta @ np.linalg.solve(fit.cov, beta) / 2, 2, 23))


def test_a_row_that_alone_determines_a_parameter_leaves_the_others_alone():
    data = count_frame(60, (1.5, 0.3), 1).assign(lone=np.arange(60) == 0)
    with pytest.warns(pms.ReliabilityWarning, match="lone"):
        fit = poisson(data, "y ~ x + lone").fit(cov_type="HC3", **SILENT)
    np.testing.assert_allclose(fit.se["beta"][:2], poisson(data[1:]).fit(cov_type="HC3", **SILENT).se["beta"], 1e-3)


@pytest.mark.parametrize("rows", [40, 60_000])
def test_leverage_brings_a_warning_that_hc3_removes(rows):
    x, rng = design(rows)[:, 1], np.random.default_rng(1)
    x[[1, 2]] = 4 * rows**0.5, 2 * rows**0.5
    data = {"x": x, "y": rng.normal(x)}
    data["y"][[1, 2]] = x[[1, 2]] + [1, -1]
    regression = pms.Regression("y ~ x", data, "truncated_normal", lower=None, loss="efficient")
    with finds("leverage", naming=r"beta\[x\]"):
        assert "leverage" in repr(regression.fit(**SILENT))
    # Among 40 rows, HC3 for sigma is 1.6 times the jackknife by refits.
    with finds("rough jackknife", naming="for sigma") if rows == 40 else nullcontext():
        regression.fit(cov_type="HC3", **SILENT)


def test_few_clusters_bring_a_warning_that_hc3_removes():
    regression = pms.Regression("y ~ x", count_frame(), cluster=np.arange(300) % 8)
    with finds("few clusters", naming="8 clusters"):
        regression.fit(cov_type="HC1", **SILENT)
    regression.fit(cov_type="HC3", **SILENT)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_sampling_weights_enter_the_meat_squared_in_any_unit(unit):
    x, y = counts(nu=1)
    weights = np.random.default_rng(2).uniform(0.2, 3, 300)
    regression = poisson({"x": x[:, 1], "y": y}, weights=unit * weights, weight_type="sampling")
    fit = pickle.loads(pickle.dumps(regression.fit(cov_type="HC1", **SILENT)))
    mean = np.exp(x @ fit.params["beta"].values)
    moves = np.linalg.solve(x.T * weights * mean @ x, x.T * weights * (y - mean))
    np.testing.assert_allclose(fit.cov, moves @ moves.T * 300 / 298, rtol=1e-6)
    assert not hasattr(fit, "aic")
    with pm.Model():
        options = {"weights": pm.Data("w", unit * weights), "weight_type": "sampling", "loss": "likelihood"}
        pms.score_matching("y", pms.Poisson(x @ pm.Normal("beta", 0, 1e3, shape=2)), observed=y, **options)
        assert_same_fit(fit, pms.fit_map(cov_type="HC1", **SILENT))


@pytest.mark.slow
def test_resampling_and_diagnostics_take_a_sampled_row_as_one_observation():
    data, weights = count_frame(), np.random.default_rng(2).uniform(1, 30, 300)
    fit = pms.Regression("y ~ x", data, loss="efficient", weights=weights, weight_type="sampling").fit(**SILENT)
    for kind in ("rows", "parametric"):
        spread = pms.bootstrap(fit, 150, kind=kind, random_seed=0, **SILENT).summary()["se"]
        np.testing.assert_allclose(spread, fit.summary()["se"], rtol=0.25)
    assert pms.pit(fit, random_seed=0).shape == (300,)
    equal, plain = (
        pms.cross_validate({"m": poisson(data, **options).fit(**SILENT)}, 3, score="log", random_seed=0, **SILENT)
        for options in ({"weights": np.full(300, 7.5), "weight_type": "sampling"}, {})
    )
    np.testing.assert_allclose(equal, plain)


def test_fractional_weights_need_a_type():
    data, weights = count_frame(), np.full(300, 1.5)
    with finds("fractional weights"):
        unstated = poisson(data, weights=weights).fit(**SILENT)
    assert_same_fit(unstated, poisson(data, weights=weights, weight_type="frequency").fit(**SILENT))
    with pytest.raises(ValueError, match="weight_type must be"):
        poisson(data, weights=weights, weight_type="survey")
    with pytest.raises(ValueError, match="no weights"):
        poisson(data, weight_type="sampling")


@pytest.mark.slow
def test_the_posterior_follows_hc3_and_sampling_weights():
    weights = np.random.default_rng(2).lognormal(3, 0.8, 300)
    regression = pms.Regression("y ~ x", count_frame(), loss="efficient", weights=weights, weight_type="sampling")
    posterior = regression.sample(600, cov_type="HC3", **UNCOMPILED).posterior
    expected = regression.fit(cov_type="HC3", **SILENT).se["beta"]
    np.testing.assert_allclose(posterior["beta"].std(["chain", "draw"]), expected, rtol=0.15)
    assert "HC3" in posterior.attrs["notes"]


def test_many_equations_in_few_clusters_bring_hotellings_p_value():
    # The means of 6 levels in 20 balanced clusters: Wald's statistic is then Hotelling's, up to its divisor.
    y = np.random.default_rng(0).normal(0.2, 1, (20, 6))
    data = {"y": y.ravel(), "level": np.tile(list("abcdef"), 20), "g": np.arange(120) // 6}
    fit = pms.Regression("y ~ 0 + level", data, "truncated_normal", lower=None).fit(cluster="g")
    t2 = 20 * y.mean(axis=0) @ np.linalg.solve(np.cov(y.T), y.mean(axis=0))
    test = fit.wald_test({f"beta[level[{level}]]": 0 for level in "abcdef"})
    assert test.p_value == pytest.approx(stats.f.sf(t2 * 14 / (6 * 19), 6, 14), rel=1e-4)
    assert "T2(6, 20)" in repr(test)


def test_a_jackknife_that_overshoots_is_reported_and_not_advised():
    """The estimates are the sample's moments, whose exact jackknife agrees with HC0."""
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.995], [0.995, 1]], 200)
    exact = np.std([np.delete(y, row, axis=0).std(axis=0) for row in range(200)], axis=0) * 199**0.5
    with pm.Model():
        mean, sd, r = pm.Flat("mean", shape=2), pm.HalfFlat("sd", shape=2), pm.Uniform("r", -1, 1)
        tau = pt.linalg.inv((np.eye(2) + r * (1 - np.eye(2))) * pt.outer(sd, sd))
        density = pms.Density(lambda y: -((y - mean) @ tau * (y - mean)).sum(axis=1) / 2, support=pms.Reals())
        pms.score_matching("y", density, observed=y, loss="efficient")
        np.testing.assert_allclose(pms.fit_map(use_prior=False).se["sd"], exact, rtol=0.05)
        with finds("rough jackknife", naming=r"sd\[0\]"):
            assert (pms.fit_map(use_prior=False, cov_type="HC3").se["sd"] > 1.5 * exact).all()


@pytest.mark.slow
def test_an_outlying_count_makes_the_jackknife_of_a_formula_overshoot():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(20, 60), "rare": np.arange(60) < 8})
    data.loc[0, "y"] = 90

    def slope(rows, **options):
        fit = pms.Regression("y ~ rare", rows, "cmp_mean", loss="likelihood").fit(**options)
        return fit.summary().loc["beta[rare]"]

    with finds("rough jackknife", naming=r"beta\[rare\]"):
        whole = slope(data, cov_type="HC3")
    with warnings.catch_warnings(action="ignore"):
        moves = [slope(data.drop(row))["estimate"] - whole["estimate"] for row in data.index]
    assert whole["se"] > 1.5 * np.linalg.norm(moves)
