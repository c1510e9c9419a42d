import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scorematch as pms
from tests.support import DATA, assert_same_fit, cmp_model, count_frame, counts, design, finds


def test_steps_grow_with_the_logarithm_of_the_spread():
    def steps(beta, **bounds):
        data = count_frame(beta=beta, nu=1)
        return pms.Regression("y ~ x", data.assign(y=data["y"].clip(**bounds)), loss="efficient", **bounds).loss.steps

    assert steps((0.5, 0)) == (1, 2, 4)
    assert steps((13, 0)) == tuple(2 ** np.arange(12))
    assert steps((0, 0), upper=1) == (1,)


@pytest.mark.slow
def test_the_choice_is_shown_and_can_be_passed_back():
    x, y = counts()
    fit = pms.fit_map(cmp_model(x, y, loss="efficient"))
    assert "DiscreteLoss(rule='log', steps=(1, 2, 4, 8))" in repr(fit.summary())
    assert_same_fit(fit, pms.fit_map(cmp_model(x, y, loss=fit.losses["y"])))
    assert (fit.se["beta"] < pms.fit_map(cmp_model(x, y)).se["beta"]).all()


def test_the_estimate_does_not_depend_on_the_units_of_either_response():
    data, units = pd.read_csv(DATA / "truncated_gaussian.csv"), np.array([[1e3], [1e-2]])
    fits = [
        pms.Regression("y1 + y2 ~ x", frame, "truncated_normal", loss="efficient").fit()
        for frame in (data, data.assign(y1=data["y1"] * 1e3, y2=data["y2"] * 1e-2))
    ]
    np.testing.assert_allclose(fits[1].params["beta"], units * fits[0].params["beta"].to_numpy(), rtol=1e-6)
    np.testing.assert_allclose(fits[1].se["beta"], units * fits[0].se["beta"].to_numpy(), rtol=1e-6)


def test_the_scale_is_the_residual_sd_and_stays_valid_for_new_data():
    x = design(4000)
    first, second = (
        pms.simulate(pms.TruncatedNormal(x @ b, s), random_seed=0) for b, s in (([12, 3], 0.5), ([1, 1], 2))
    )
    with pm.Model() as model:
        density = pms.TruncatedNormal(x @ pm.Flat("beta", shape=2), pm.HalfFlat("sigma"))
        pms.score_matching("y", density, observed=pm.Data("response", first), loss="efficient")
        assert pms.fit_map().losses["y"].scale == pytest.approx(0.5, rel=0.05)
    pm.set_data({"response": second}, model=model)
    table = pms.fit_map(model).summary()
    assert (np.abs(table["estimate"] - [1, 1, 2]) < 4 * table["se"]).all()


@pytest.mark.slow
def test_a_pole_at_the_bound_gets_the_squared_weight():
    y = np.random.default_rng(0).gamma(0.5, size=500)
    with pm.Model():
        density = pms.Density.from_dist(pm.Gamma.dist(pm.HalfFlat("shape"), pm.HalfFlat("rate")))
        with finds("pole"):
            pms.pointwise_loss(density, y, pms.ContinuousLoss("bounded"))
        pms.score_matching("y", density, observed=y, loss="efficient")
        assert "ContinuousLoss(weight='squared')" in repr(pms.fit_map().summary())
