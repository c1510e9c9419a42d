import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.support import QUICK, cmp_model, counts, finds

X, Y = counts()


def curvature(model, fit):
    """Differentiate the model's own log density twice, numerically, in (beta, nu)."""
    logp, centre = model.compile_logp(jacobian=False, mode="FAST_COMPILE"), fit.summary()["estimate"].to_numpy()

    def at(theta):
        return logp({"beta": theta[:2], "nu_log__": np.log(theta[2])})

    steps = 1e-4 * np.eye(3)
    return (
        -np.array(
            [
                [at(centre + a + b) - at(centre + a - b) - at(centre - a + b) + at(centre - a - b) for a in steps]
                for b in steps
            ]
        )
        / 4e-8
    )


@pytest.mark.slow
def test_the_calibrated_curvature_is_the_inverse_of_the_sandwich():
    options = {"cluster": np.arange(300) // 6, "cov_type": "HC1"}
    model = cmp_model(X, Y, weights=1 + np.arange(300) % 3)
    fit, potential = pms.fit_map(model, **options), model["y"]
    np.testing.assert_allclose(
        np.linalg.inv(curvature(pms.calibrate(model, **options), fit)), fit.cov, rtol=2e-3, atol=1e-7
    )
    assert model.potentials == [potential]
    assert not any(model.rvs_to_initial_values.values())


@pytest.mark.slow
def test_the_magnitude_rate_is_right_on_average():
    model = cmp_model(X, Y)
    fit = pms.fit_map(model)
    assert np.trace(curvature(pms.calibrate(model, method="magnitude"), fit) @ fit.cov) == pytest.approx(3, rel=1e-3)


@pytest.mark.slow
def test_a_calibrated_model_says_when_it_is_stale():
    with pm.Model() as model:
        pms.score_matching("y", pms.CMP(pm.Normal("a", initval=0.5), 1), observed=pm.Data("response", Y))
    calibrated = pms.calibrate(model)
    assert cloudpickle.loads(cloudpickle.dumps(calibrated)).named_vars.keys() == model.named_vars.keys()
    pm.set_data({"response": Y[:100]}, model=model)
    with finds("stale"):
        calibrated.compile_logp(mode="FAST_COMPILE")
    pm.set_data({"response": Y[:100]}, model=calibrated)
    for sample in (pm.sample, pms.sample):
        with pytest.raises(RuntimeError, match="stale"):
            sample(model=calibrated)
    with pytest.raises(RuntimeError, match="stale"):
        calibrated.compile_logp(mode="FAST_COMPILE")({"a": 0.5})


@pytest.fixture(scope="module")
def calibrated():
    model = cmp_model(X, Y, sd=5)
    return pms.calibrate(model), pms.fit_map(model)


@pytest.mark.slow
def test_numpyro_runs_on_the_calibrated_model(calibrated):
    """PyMC's own sampler and nutpie run in the tests of the contract."""
    model, fit = calibrated
    table = pms.compare_uncertainty(
        fit, pm.sample(700, model=model, nuts_sampler="numpyro", **QUICK | {"chains": 1, "tune": 300})
    )
    assert table["sd_ratio"].between(0.75, 1.3).all()


@pytest.mark.slow
def test_variational_inference_runs_on_the_calibrated_model(calibrated):
    model, fit = calibrated
    approximation = pm.fit(
        4000, model=model, obj_optimizer=pm.adam(learning_rate=0.005), random_seed=1, progressbar=False
    )
    means = approximation.sample(300, random_seed=1).posterior["beta"].mean(["chain", "draw"])
    assert (np.abs(means - fit.params["beta"]) < fit.se["beta"]).all()
