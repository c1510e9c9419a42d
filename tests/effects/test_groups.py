"""Group terms: their syntax, and the fit of a varying intercept against closed forms, brute force and glmmTMB."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import pymc_scorematch as pms
from benchmarks.groups import distance, real_regressions
from pymc_scorematch.design.syntax import split_groups
from pymc_scorematch.effects.quadrature import Marginal, log_probabilities
from pymc_scorematch.fitting.result import source_of
from pymc_scorematch.predictors.groups import _cholesky
from tests.invariants.crossings import make_case
from tests.invariants.outcomes import attempt
from tests.support import finds

GLMMTMB = json.loads((Path(__file__).parent.parent / "data" / "glmmtmb_groups.json").read_text())
FORMULA = "y ~ x + (1 | g)"


def counts(groups=40, size=5, sd=0.5, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x = rng.standard_normal(len(g))
    return pd.DataFrame({"y": rng.poisson(np.exp(1 + 0.3 * x + rng.normal(0, sd, groups)[g])), "x": x, "g": g})


def fitted(data, formula=FORMULA, family="poisson", cov_type=None, **options):
    return pms.Regression(formula, data, family, **options).fit(cov_type=cov_type, progressbar=False)


def numbers(fit):
    return fit.summary()[["estimate", "se"]].to_numpy()


DATA = counts()


@pytest.fixture(scope="module")
def exact():
    regression = pms.Regression(FORMULA, DATA, "poisson", loss="likelihood")
    return regression, regression.fit(progressbar=False)


def integral(theta, rows, power):
    """Integrate a power of the effect against a Poisson group's likelihood and the effect's density."""
    (a, b, sd), u = theta, np.linspace(-5, 5, 201)
    mass = stats.poisson.pmf(rows.y.to_numpy(), np.exp(a + b * rows.x.to_numpy() + u[:, None])).prod(axis=1)
    return integrate.trapezoid(u**power * mass * stats.norm.pdf(u, 0, sd), u)


@pytest.mark.parametrize(
    ("formula", "rest", "terms"),
    [
        ("y ~ (1|g)", "y ~ 1", [("g", "~ 1", True)]),
        ("y ~ 0 + x + (x || g) - z", "y ~ 0 + x  - z", [("g", "~ x", False)]),
        ("y ~ (1 | a/b) + (u + v)", "y ~ 1 + (u + v)", [("a", "~ 1", True), ("a:b", "~ 1", True)]),
        ("y ~ I(u | v) + (1 | `a|b`:c)", "y ~ I(u | v) ", [("a|b:c", "~ 1", True)]),
        ("y ~ x + (1 | g) + (0 + x | g)", "y ~ x  ", [("g", "~ 1 + x", False)]),
    ],
)
def test_group_terms_are_taken_out(formula, rest, terms):
    found, groups = split_groups(formula)
    assert (found, [(term.name, term.varying, term.correlated) for term in groups]) == (rest, terms)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ x * (1 | g)", DATA, {}, "by itself"),
        ("y ~ (1 | g + x)", DATA, {}, "must name columns"),
        ("y ~ (1 | g) + (x | g)", DATA, {}, "Join them"),
        ("y ~ (1 | gg)", DATA, {}, "Did you mean 'g'"),
        ("y ~ x", DATA, {"dispersion": "~ (1 | g)"}, "main formula only"),
        ("y + h ~ (1 | g)", DATA.assign(h=DATA.y[::-1].to_numpy()), {"family": "count_graph"}, "single response"),
        (FORMULA, DATA.assign(g="a"), {}, "only the group 'a'"),
        (FORMULA, DATA.assign(g=DATA.g.where(DATA.index != 3)), {}, "missing: 'g' in 1 row"),
        (FORMULA, DATA.assign(g=DATA.index), {}, "single row"),
        (FORMULA, DATA, {"cluster": DATA.index % 20}, "cluster splits 40"),
        (FORMULA, DATA, {"priors": {}}, "use_prior=False"),
        ("y ~ (1 + x | g)", DATA, {}, "varying slopes. Use sample"),
        ("y ~ (1 | g/h)", DATA.assign(h=DATA.index % 2), {}, "several groupings. Use sample"),
        ("y ~ x + I(2 * x) + (1 | g)", DATA, {}, "collinear"),
    ],
)
@pytest.mark.slow
def test_refusals_name_the_cause(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(data, formula, **{"family": "cmp", **options})


def test_a_level_of_zeros_has_no_estimate():
    data = DATA.assign(f=DATA.index % 5 == 0)
    with pytest.raises(pms.ConvergenceError, match=r"beta\[f"):
        fitted(data.assign(y=data.y * ~data.f), "y ~ f + (1 | g)")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["owls", "salamanders"])
def test_estimates_are_those_of_glmmtmb(name):
    exact, default = (real_regressions(loss)[name]().fit(progressbar=False) for loss in ("likelihood", None))
    reference = GLMMTMB[name]
    assert distance(exact, reference) < 0.05
    assert distance(default, reference) < 2
    assert exact.aic == pytest.approx(reference["aic"], abs=0.5)
    # glmmTMB gives modes, and we give means.
    effects = next(values for key, values in exact.params.items() if key.startswith("effect_")).to_series()
    assert (np.abs(effects[reference["groups"]] - reference["effect"]) < 0.25 * np.array(reference["effect_se"])).all()


def test_likelihood_and_effects_are_their_integrals(exact):
    _, fit = exact
    problem, _, theta = source_of(fit)

    def moments(at):
        return np.array([[integral(at, rows, power) for power in range(3)] for _, rows in DATA.groupby("g")]).T

    totals, first, second = moments(theta)
    assert fit.log_likelihood == pytest.approx(np.log(totals).sum(), abs=1e-4)
    assert fit.aic == pytest.approx(6 - 2 * fit.log_likelihood)
    np.testing.assert_allclose(fit.params["effect_g"], first / totals, atol=1e-4)
    slopes = np.array([np.divide(*moments(theta + step)[1::-1]) - first / totals for step in 1e-6 * np.eye(3)]) / 1e-6
    variance = second / totals - (first / totals) ** 2 + (slopes * (fit.cov.to_numpy() @ slopes)).sum(axis=0)
    np.testing.assert_allclose(fit.se["effect_g"], np.sqrt(variance), rtol=2e-3)
    np.testing.assert_allclose(log_probabilities(problem, theta), np.log(totals), atol=1e-6)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(size=st.integers(2, 6), sd=st.sampled_from([1.0, 30.0]), unit=st.sampled_from([1e-4, 1.0, 1e4]))
@pytest.mark.slow
def test_gaussians_give_the_analysis_of_variance(size, sd, unit):
    """At the pooled rate, score matching's equations for a Gaussian are the likelihood's."""
    rng = np.random.default_rng(size)
    y = unit * (rng.normal(0, sd, (60, 1)) + rng.standard_normal((60, size)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A typical row shares")
        data = {"y": y.ravel(), "g": np.repeat(np.arange(60), size)}
        fit = fitted(data, "y ~ (1 | g)", "truncated_normal", "HC0", lower=None)
    within, means = y.var(axis=1, ddof=1), y.mean(axis=1)
    sigma, between = np.sqrt(within.mean()), np.sqrt(means.var() - within.mean() / size)
    influences = [means, within / (2 * sigma), ((means - means.mean()) ** 2 - within / size) / (2 * between)]
    estimate, se = numbers(fit).T
    np.testing.assert_allclose((estimate - [means.mean(), sigma, between]) / se, 0, atol=2e-3)
    np.testing.assert_allclose(se, np.std(influences, axis=1) / np.sqrt(60), rtol=5e-3)


def test_the_jacobian_is_that_of_the_equations():
    problem, _, theta = source_of(fitted(DATA, family="cmp", weights=1 + DATA.index % 2))

    def equations(at):
        found = Marginal(problem, np.exp(at[-1]), 101).equations(at[:-1], with_rate=True)
        # The Jacobian holds the factor w, which all the equations share, constant.
        return found.total * np.exp(point[-1] - at[-1]), found.jacobian

    point = np.append(theta, -0.5) + 0.05
    slopes = [(equations(point + step)[0] - equations(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(equations(point)[1], np.transpose(slopes), rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore:With only 12 clusters")
@pytest.mark.slow
def test_hc3_is_near_the_jackknife_over_clusters():
    data = counts(24, 8).assign(z=lambda rows: np.exp(rows.g / 6), c=lambda rows: rows.g // 2)
    options = {"formula": "y ~ x + z + (1 | g)", "cluster": "c"}
    fit, plain = fitted(data, **options), fitted(data, cov_type="HC0", **options)
    loss = fit.losses["y"]
    moves = [fitted(data[data.c != c], loss=loss, **options).params["beta"] - fit.params["beta"] for c in range(12)]
    np.testing.assert_allclose(fit.se["beta"], np.linalg.norm(moves, axis=0), rtol=0.1)
    assert fit.se["beta"][2] > 1.2 * plain.se["beta"][2]


def gamma(mu, shape):
    return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu), support=pms.Interval(lower=0))


@pytest.mark.parametrize("kind", ["negative_binomial", "zero_inflation", "hurdle", "robust", "gamma"])
@pytest.mark.slow
def test_other_families_and_losses_find_the_truth(kind):
    rng, data = np.random.default_rng(3), counts(60, 10)
    mu = np.exp(1.5 + 0.3 * data.x + rng.normal(0, 0.5, 60)[data.g])
    noisy, kept = rng.gamma(3, mu / 3), rng.random(len(mu)) < 0.75
    y, options = {
        "negative_binomial": (rng.poisson(noisy), {"family": kind}),
        "zero_inflation": (rng.poisson(mu) * kept, {kind: "~ 1"}),
        "hurdle": (rng.poisson(mu) * kept, {kind: "~ 1"}),
        "robust": (rng.poisson(mu) + 60 * (data.index % 50 == 0), {"loss": kind}),
        "gamma": (noisy, {"family": pms.Family(gamma, mu="log", shape="log")}),
    }[kind]
    estimate, se = numbers(fitted(data.assign(y=y), **options))[[0, 1, -1]].T
    assert (np.abs(estimate - [1.5, 0.3, 0.5]) < 3 * se).all()
    assert se.max() < 0.1


@pytest.mark.slow
def test_groups_may_differ_far_more_than_their_rows():
    estimate, se = numbers(fitted(counts(20, 4, sd=3))).T
    assert (np.abs(estimate - [1, 0.3, 3]) < 3 * se).all()


def test_an_sd_of_zero_leaves_the_plain_fit():
    data = DATA.assign(y=np.tile([1, 2, 3, 4, 6], 40))
    with finds("edge", naming="sd_g"):
        fit = fitted(data, cov_type="HC0")
    plain, sd = fitted(data, "y ~ x", cluster="g"), fit.summary().loc["sd_g"]
    np.testing.assert_allclose(numbers(fit)[:2], numbers(plain), rtol=1e-3)
    assert fit.at_bound == ("sd_g",)
    assert sd.estimate == sd.ci_lower == 0 < sd.ci_upper < 0.3
    assert not fit.params["effect_g"].any()


@pytest.mark.slow
def test_a_search_that_lands_on_an_sd_of_zero_leaves_it_for_a_small_one():
    # The loss of these counts has a saddle at an sd of 0.
    data = pd.read_csv(Path(__file__).parent.parent / "data" / "small_group_sd.csv")
    fit, exact = (
        fitted(data, "y ~ treated + baseline + (1 | g)", "negative_binomial", loss=loss).summary()
        for loss in ("efficient", "likelihood")
    )
    assert fit.loc["sd_g", "estimate"] > 0.01
    assert (abs(fit["estimate"] - exact["estimate"]) < exact["se"]).all()


@pytest.mark.slow
def test_thin_evidence_brings_a_warning():
    with finds("few groups", naming="5 groups"):
        fitted(counts(5, 20))
    with finds("unmeasured", naming=r"beta\[f"):
        fit = fitted(DATA.assign(f=DATA.g == 0), "y ~ x + f + (1 | g)")
    assert fit.se["beta"][-1] > fit.params["sd_g"]
    with finds("small groups", naming="1 others"):
        fitted(counts(100, 2))


def test_each_choice_of_groups_is_its_formula(exact):
    regression, fit = exact
    rows, (a, b), sd = pd.DataFrame({"x": 1.0, "g": [3, 99]}), fit.params["beta"].values, float(fit.params["sd_g"])
    own = float(fit.params["effect_g"].sel(g=3))
    expected = {"typical": [0, 0], "new": [0, 0], "average": [sd**2 / 2] * 2, "seen_or_new": [own, 0]}
    for choice, shift in expected.items():
        table = regression.predict(fit, rows, groups=choice)
        np.testing.assert_allclose(table.estimate, np.exp(a + b + np.array(shift)))
        assert table.attrs["notes"][1].startswith("Groups of g: ")
    new, typical = (regression.predict(fit, rows[["x"]], kind="linear", groups=c).se for c in ("new", "typical"))
    np.testing.assert_allclose(new**2, typical**2 + sd**2)
    for bad, message in ((rows, "has not seen, 99"), (rows[["x"]], "no column 'g'"), (rows.assign(g=None), "missing")):
        with pytest.raises(pms.DataError, match=message):
            regression.predict(fit, bad)


@pytest.mark.slow
def test_the_delta_method_agrees_with_draws_after_pickling(exact):
    regression, fit = pickle.loads(pickle.dumps(exact))
    posterior = fit.to_arviz(250, random_seed=0)
    delta, drawn = (regression.marginal_effects(result, groups="seen") for result in (fit, posterior))
    np.testing.assert_allclose(delta[["estimate", "se"]], drawn[["estimate", "se"]], rtol=0.1)
    delta, drawn = (regression.predict(result, DATA[::40], kind="linear") for result in (fit, posterior))
    np.testing.assert_allclose(delta.se, drawn.se, rtol=0.1)


def test_rows_of_a_new_group_share_its_drawn_effect(exact):
    regression, fit = exact
    rows = {"x": 10.0, "g": [77, 77, 78]}
    draws = regression.predict(fit, rows, kind="draws", groups="new", draws=300, random_seed=0, progressbar=False)
    np.testing.assert_allclose(np.corrcoef(draws.T)[0], [1, 0.95, 0], atol=0.15)


def test_residuals_keep_their_spread_in_small_groups():
    fit = fitted(counts(600, 3, sd=0.8), loss="likelihood")
    assert pms.quantile_residuals(fit, random_seed=0).std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", ["parametric", "rows"])
@pytest.mark.slow
def test_the_bootstrap_keeps_groups_whole(exact, kind):
    _, fit = exact
    table = pms.bootstrap(fit, 60, kind=kind, random_seed=0, progressbar=False).summary()
    np.testing.assert_allclose(table.se, fit.summary().se, rtol=0.35)


def test_a_resampled_group_has_an_effect_for_each_copy(exact):
    problem, _, theta = source_of(exact[1])
    twice = problem.with_frequencies([np.full(len(DATA), 2.0)])
    assert Marginal(twice, 1, 13).value(theta) == pytest.approx(2 * Marginal(problem, 1, 13).value(theta))


def test_cross_validation_holds_out_whole_groups(exact):
    fits = {"pooled": fitted(DATA, "y ~ x", cluster="g"), "groups": fitted(DATA), "exact": exact[1]}
    table = pms.cross_validate(fits, 4, random_seed=0, progressbar=False)
    assert table.index[-1] == "pooled"
    assert 0 < table.loss["exact"] + exact[1].log_likelihood / len(DATA) < 0.05
    with pytest.raises(ValueError, match='score="log"'):
        pms.cross_validate(fits, score="loss")


def test_partial_correlations_give_a_correlation_matrix():
    factor = _cholesky(pm.math.constant([0.5, -0.3, 0.8]), 3).eval(mode="FAST_COMPILE")
    matrix = factor @ factor.T
    precision = np.linalg.inv(matrix)
    np.testing.assert_allclose([*np.diag(matrix), *matrix[0, 1:]], [1, 1, 1, 0.5, -0.3])
    assert -precision[1, 2] / np.sqrt(precision[1, 1] * precision[2, 2]) == pytest.approx(0.8)


@pytest.mark.slow
def test_sample_takes_slopes_and_crossed_groups():
    rng, data = np.random.default_rng(0), counts(30, 10).assign(h=lambda rows: rows.index % 10)
    effects = rng.multivariate_normal([0, 0], [[0.25, 0.12], [0.12, 0.09]], 30)
    shift = effects[data.g, 0] + effects[data.g, 1] * data.x + rng.normal(0, 0.3, 10)[data.h]
    regression = pms.Regression(
        "y ~ x + (1 + x | g) + (1 | h)", data.assign(y=rng.poisson(np.exp(1 + shift))), "poisson"
    )
    idata = regression.sample(200, tune=200, chains=1, random_seed=0, progressbar=False)
    mean = idata.posterior["effect_g"].mean(["chain", "draw"])
    assert min(np.corrcoef(mean[:, k], effects[:, k])[0, 1] for k in range(2)) > 0.8
    assert idata.posterior["corr_g"].mean() > 0.3
    np.testing.assert_allclose(idata.posterior["sd_g"].mean(["chain", "draw"]), effects.std(axis=0), rtol=0.35)
    rows, options = {"x": [0.0], "g": 2}, {"kind": "linear", "random_seed": 0}
    typical, new = (regression.predict(idata, rows, groups={"h": c}, **options).se[0] for c in ("typical", "new"))
    assert new > 1.3 * typical


@pytest.mark.slow
def test_groups_far_out_in_the_tails_of_an_own_density_are_found():
    def logistic(mu, scale):
        return pms.Density.from_dist(pm.Logistic.dist(mu, scale))

    rng, g = np.random.default_rng(0), np.arange(240) // 8
    effects, x = rng.normal(size=30), rng.normal(size=240)
    data = pd.DataFrame({"y": 5 + 0.5 * x + effects[g] + rng.logistic(0, 0.01, 240), "x": x, "g": g})
    fit = fitted(data, family=pms.Family(logistic, mu="identity", scale="log"))
    # Rows so precise show each group's level, so the estimates are the mean and the sd of those.
    assert float(fit.params["beta"][0]) == pytest.approx(5 + effects.mean(), abs=0.01)
    assert float(fit.params["sd_g"]) == pytest.approx(effects.std(), abs=0.01)


@pytest.mark.slow
def test_a_rule_that_is_far_too_rough_is_lengthened_before_the_rounds_creep(monkeypatch):
    options = ("clusters", "dropped rows", "frequencies", "group term", "sharp", "size bias")
    case, calls, equations = make_case("logistic", options, 850216), [], Marginal._equations
    monkeypatch.setattr(Marginal, "_equations", lambda *given: calls.append(1) or equations(*given))
    found = attempt(lambda: case.fit.summary().loc["beta[x]"])
    assert len(calls) < 60
    assert abs(found.result["estimate"] - case.truth["beta[x]"]) < 3 * found.result["se"]
    assert found.has("rough quadrature") and " inf " not in str(found)
