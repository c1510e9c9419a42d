import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.support import QUICK, cmp_model, counts, design

X, Y = counts()
# For a test of a few draws, which are not worth compiling for.
SHORT = {"tune": 10, "chains": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.mark.slow
def test_counts_near_half_a_million_are_sampled():
    model = cmp_model(*counts(500, (5.25, 0.05), 0.4), sd=10)
    table = pms.compare_uncertainty(pms.fit_map(model), pms.sample(300, model=model, **QUICK))
    assert table["sd_ratio"].between(0.75, 1.3).all()


@pytest.mark.slow
def test_collinear_columns_with_informative_priors_are_sampled():
    idata = pms.sample(400, model=cmp_model(X[:, [0, 1, 1]], Y, sd=0.5), **QUICK)
    beta, identified = idata.posterior["beta"].to_numpy(), pms.fit_map(cmp_model(X, Y))
    assert idata.posterior.attrs["calibration_from_pilot"] == 1
    assert (beta[..., 1] + beta[..., 2]).std() == pytest.approx(float(identified.se["beta"][1]), rel=0.2)
    assert (beta[..., 1] - beta[..., 2]).std() == pytest.approx(0.5 * np.sqrt(2), rel=0.25)


@pytest.mark.parametrize(("x", "y", "sd"), [(X[:, [0, 1, 1]], Y, None), (X, np.zeros(300), 1), (X, Y > 1, 1)])
def test_what_has_no_estimate_is_not_sampled(x, y, sd):
    with pytest.raises(pms.ConvergenceError, match=r"beta|nu"):
        pms.sample(model=cmp_model(x, y, sd=sd))


@pytest.mark.slow
def test_a_gaussian_hierarchy_gets_the_textbook_posterior():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(30), 20)
    y = 5 + rng.normal(0, 1, 30)[group] + rng.normal(0, 2, 600)
    with pm.Model():
        mu, sd = pm.Normal("mu", 0, 10), pm.HalfNormal("sd", 5)
        effects = mu + sd * pm.Normal("z", shape=30)
        pms.score_matching("y", pms.TruncatedNormal(effects[group], 1, None), observed=y)
        posterior = pms.sample(500, **QUICK).posterior
    means = y.reshape(30, 20).mean(axis=1)
    within = y.reshape(30, 20).var(axis=1, ddof=1).mean()
    assert posterior.attrs["learning_rate"] == pytest.approx(1 / (2 * within), rel=0.1)
    assert float(posterior["mu"].std()) == pytest.approx(means.std(ddof=1) / np.sqrt(30), rel=0.25)
    assert float(posterior["sd"].median()) == pytest.approx(np.sqrt(means.var(ddof=1) - within / 20), rel=0.12)


@pytest.mark.slow
def test_chains_on_the_plateau_bring_a_warning():
    # The data's mode lies 10 prior sds from the start, so the chains cannot find their way back to it.
    with pm.Model(), pytest.warns(pms.ReliabilityWarning) as caught:
        pms.score_matching("y", pms.CMP(pm.Normal("a", 300, 30), 1), observed=Y)
        idata = pms.sample(20, initvals={"a": 300.0}, max_treedepth=2, **QUICK | SHORT)
    assert (idata.posterior["a"] > 100).all()
    assert any("plateau" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_too_few_rows_bring_a_warning():
    x = design(12)
    with pytest.warns(pms.ReliabilityWarning) as caught:
        pms.sample(300, model=cmp_model(x, [0, 1, 3, 1, 0, 2, 2, 1, 0, 4, 1, 2], sd=10), **QUICK)
    assert any("too few rows" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_scorematch.BoundaryWarning")
def test_a_bound_narrows_what_moves_with_it_and_the_rows_are_not_blamed():
    y = pms.simulate(pms.CMP(0.5, 0.3), size=300, random_seed=0)
    with pm.Model():
        pms.score_matching("y", pms.CMP(pm.Normal("a"), pm.Uniform("nu", 0.37, 2)), observed=y, loss="efficient")
        table = pms.compare_uncertainty(
            pms.fit_map(), pms.sample(300, sampler="independence", random_seed=1, quiet=True)
        )
    assert table.loc["a", "sd_ratio"] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(("second", "expected"), [("likelihood", {"u", "v", "z"}), ("paper", set())])
def test_the_log_likelihood_holds_all_of_the_data_or_none(second, expected):
    with pm.Model(coords={"size": [1, 2, 3, "more"]}):
        a = pm.Normal("a")
        pms.score_matching("u", pms.Poisson(a), observed=[1, 0, 2, 3], loss="likelihood", dims="size")
        pms.score_matching("v", pms.Poisson(a), observed=Y, loss=second)
        pm.Normal("z", a, 1, observed=[0.5, 0.1, 0.9, 1], dims="size")
        idata = pms.sample(3, calibration=None, nuts_sampler="pymc", initvals={"a": 0.6}, **QUICK | SHORT)
    assert set(getattr(idata, "log_likelihood", ())) == expected
    assert set(idata.observed_data.data_vars) == {"u", "v", "z"}
