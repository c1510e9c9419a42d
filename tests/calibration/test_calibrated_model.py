"""A term follows PyMC's own copies, and a calibrated model is an ordinary one."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from tests.support import QUICK, assert_same_fit, cmp_model, counts

X, Y = counts()
SHORT = {**QUICK, "chains": 1}
INDEPENDENCE = {"sampler": "independence", "random_seed": 1, "progressbar": False}


def nested(x):
    with pm.Model() as model:
        data, nu = pm.Data("x", x), pm.HalfNormal("nu", 2)
        with pm.Model("inner"):
            pms.score_matching("y", pms.CMP(pm.Normal("a") + pm.Normal("b") * data, nu), observed=Y)
    return model


def log_density(model, point):
    return model.compile_logp(mode="FAST_COMPILE")(point)


@pytest.mark.slow
def test_a_term_in_a_sub_model_follows_an_intervention_on_its_data():
    assert_same_fit(
        pms.fit_map(pm.do(nested(X[:, 1]), {"x": 2 * X[:, 1]})), pms.fit_map(nested(2 * X[:, 1])), "inner::b"
    )


@pytest.mark.slow
def test_a_copy_of_a_calibrated_model_keeps_the_calibration():
    model = nested(X[:, 1])
    calibrated = pms.calibrate(model)
    point = calibrated.initial_point()
    assert type(calibrated) is pm.Model
    assert point["inner::b"] == pytest.approx(float(pms.fit_map(model, use_prior=False).params["inner::b"]))
    assert log_density(calibrated.copy(), point) == log_density(calibrated, point) != log_density(model, point)
    table = pms.compare_uncertainty(pms.fit_map(model), pms.sample(300, model=calibrated.copy(), **INDEPENDENCE))
    assert table["sd_ratio"].between(0.8, 1.25).all()
    for change in ({"x": 2 * X[:, 1]}, {"nu": 1.0}):
        with pytest.raises(RuntimeError, match="stale"):
            pms.sample(model=pm.do(calibrated, change))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`:FutureWarning")
def test_a_users_step_samples_the_calibrated_posterior_and_gives_a_log_likelihood():
    with pm.Model():
        a = pm.Normal("a")
        pms.score_matching("y", pms.CMP(a + 0.3 * X[:, 1], 0.8), observed=Y)
        pm.Normal("z", a, 10, observed=[0.5])
        idata = pms.sample(400, step=[pm.Slice([a], w=0.1)], idata_kwargs={"log_likelihood": True}, **SHORT)
        assert pms.compare_uncertainty(pms.fit_map(), idata)["sd_ratio"].between(0.85, 1.15).all()
    assert "nstep_in" in idata.sample_stats
    assert list(idata.log_likelihood.data_vars) == ["z"]


@pytest.mark.slow
def test_an_angle_near_half_a_turn_is_calibrated_on_both_sides_of_it():
    time = np.linspace(0, 2 * np.pi, 300)
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.7 * np.cos(time - np.pi)))
    with pm.Model():
        wave = pm.HalfNormal("amplitude") * pt.cos(time - pm.VonMises("phase", 2.0, 0.5))
        pms.score_matching("y", pms.CMP(pm.Normal("a", 0, 2) + wave, 1.0), observed=y, loss="efficient")
        fit, draws = pms.fit_map(), pms.sample(200, **INDEPENDENCE).posterior["phase"].to_numpy()
    turned = np.angle(np.exp(1j * (draws - float(fit.params["phase"])))) / float(fit.se["phase"])
    assert (draws > 0).any() and (draws < 0).any()
    assert abs(turned.mean()) < 0.25 and 0.8 < turned.std() < 1.2


@pytest.mark.slow
def test_single_precision_is_sampled():
    with pytensor.config.change_flags(floatX="float32"):
        model = cmp_model(X, Y, sd=2)
        table = pms.compare_uncertainty(pms.fit_map(model), pms.sample(300, model=model, **SHORT))
    assert table["sd_ratio"].between(0.8, 1.25).all()


@pytest.mark.slow
def test_a_raw_year_and_its_square_are_sampled():
    year = np.random.default_rng(0).integers(2000, 2021, 300)
    model = cmp_model(np.vander(1.0 * year, 3), Y, sd=1e8)
    table = pms.compare_uncertainty(pms.fit_map(model), pms.sample(300, model=model, **INDEPENDENCE))
    assert table["sd_ratio"].between(0.8, 1.25).all()


@pytest.mark.slow
def test_a_discrete_change_point_is_sampled():
    y = np.random.default_rng(0).normal(0, 2, 200) + 8 * (np.arange(200) >= 120)
    with pm.Model():
        after = np.arange(200) >= pm.DiscreteUniform("change", 100, 140)
        pms.score_matching("y", pms.TruncatedNormal(pm.Normal("jump", 0, 20) * after, 1, None), observed=y)
        posterior = pms.sample(400, **SHORT).posterior
    assert posterior["change"].median() == 120
    assert float(posterior["jump"].std()) == pytest.approx(y[120:].std() / np.sqrt(80), rel=0.2)


def test_the_papers_loss_in_small_groups_warns_before_any_sampling():
    with pm.Model(), pytest.raises(pms.ReliabilityWarning, match=r'plateau.*loss="efficient"'):
        effects = pm.HalfNormal("sd") * pm.Normal("z", shape=100)
        pms.score_matching("y", pms.CMP(effects[np.arange(300) // 3], pm.HalfNormal("nu")), observed=Y)
        pms.sample()


@pytest.mark.slow
def test_groups_of_three_get_the_rate_of_the_likelihood():
    # The loss is twice minus the log likelihood at sd 1. Effects fitted to three rows would make the rate 30% too high.
    rng, group = np.random.default_rng(0), np.arange(900) // 3
    y = rng.normal(0, 3, 300)[group] + rng.normal(0, 2, 900)
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd", 5), shape=300)
        pms.score_matching("y", pms.TruncatedNormal(effects[group], 1, None), observed=y)
        posterior = pms.sample(20, **{**SHORT, "tune": 20}).posterior
    within = y.reshape(300, 3).var(axis=1, ddof=1).mean()
    assert posterior.attrs["learning_rate"] == pytest.approx(1 / (2 * within), rel=0.05)


@pytest.mark.slow
def test_a_stretch_across_a_bound_makes_no_second_mode():
    # At shape 0 this loss is flat in the mean, which is far from its quadratic expansion.
    y = np.random.default_rng(0).gamma(5, np.exp(1 + 0.3 * X[:, 1]) / 5)
    with pm.Model() as model:
        shape = pm.HalfNormal("shape", 10)
        mean = pt.exp(pm.Flat("a") + pm.Flat("b") * X[:, 1])
        pms.score_matching("y", pms.Density.from_dist(pm.Gamma.dist(shape, shape / mean)), observed=y)
    calibrated = pms.calibrate(model)
    logp = calibrated.compile_logp(jacobian=False, mode="FAST_COMPILE")
    start = calibrated.initial_point()
    far = np.random.default_rng(1).normal(0, [15, 2, 1], (200, 3))
    heights = [logp(dict(zip(["a", "b", "shape_log__"], point, strict=True))) for point in far]
    assert np.nanmax(heights) < logp(start) + 1


@pytest.fixture(scope="module")
def with_named_parts():
    with pm.Model() as model:
        seen = pm.Normal("seen", np.zeros(300), observed=X[:, 1])
        slope = pm.Deterministic("slope", pm.Normal("b"))
        eta = pm.Deterministic("eta", pm.Normal("a") + slope * seen)
        pm.Deterministic("mean", pt.exp(eta))
        pms.score_matching("y", pms.Poisson(eta), observed=Y)
    return pms.calibrate(model)


def term_at(model, b):
    return model.compile_logp(model.potentials, mode="FAST_COMPILE")({"a": 0.5, "b": b})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slope", "eta"])
def test_an_intervention_on_a_deterministic_under_the_term_makes_it_stale(with_named_parts, name):
    changed = pm.do(with_named_parts, {name: with_named_parts["a"] * np.ones(with_named_parts[name].type.shape)})
    with pytest.raises(RuntimeError, match=f"stale: {name}"):
        term_at(changed, 0.3)
    with pytest.raises(RuntimeError, match=f"stale: {name}"):
        pms.sample(model=changed)


@pytest.mark.slow
def test_other_interventions_reach_the_term_or_leave_it_alone(with_named_parts):
    expected = term_at(with_named_parts, 0.3)
    assert term_at(pm.do(with_named_parts, {"mean": np.ones(300)}), 0.3) == pytest.approx(expected)
    for change in (pm.do, pm.observe):
        assert term_at(change(with_named_parts, {"seen": -X[:, 1]}), 0.3) < expected - 10


@pytest.mark.slow
def test_the_gradient_of_a_calibrated_model_passes_over_a_branch_that_the_data_rule_out():
    with pm.Model() as model:
        a, extra = pm.Normal("a", shape=1), pm.Data("extra", np.array(1))
        pms.score_matching("y", pms.Poisson(pytensor.ifelse(extra < 1, a[extra], a[0])), observed=Y)
    calibrated = pms.calibrate(model)
    assert np.isfinite(calibrated.compile_dlogp(mode="FAST_COMPILE")(calibrated.initial_point())).all()
