"""A user's `Family` on any support, and with several responses, works as one on a box does."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_scorematch as pms
from tests.support import UNCOMPILED

RNG = np.random.default_rng(0)
X = RNG.normal(size=400)
BETA = np.array([[1.0, 0.5], [1.5, 0.0], [0.5, -0.3]])
ALPHA = np.exp(BETA[:, 0] + X[:, None] * BETA[:, 1])
DATA = pd.DataFrame([RNG.dirichlet(alpha) for alpha in ALPHA], columns=["a", "b", "c"])
DATA = DATA.assign(x=X, angle=RNG.vonmises(3 + 0.8 * X, np.exp(1.5 + 0.4 * X)), error=RNG.laplace(50 + 3 * X, 2))
DIRICHLET = pms.Family(lambda alpha: pms.Density.from_dist(pm.Dirichlet.dist(alpha), pms.Simplex()), alpha="log")
VON_MISES = pms.Family(
    lambda mu, kappa: pms.Density(lambda y: kappa * pt.cos(y - mu), support=pms.Circle()), mu="identity", kappa="log"
)


def assert_near(fit, truth):
    table = fit.summary()
    assert (abs(table["estimate"] - np.ravel(truth)) < 3.5 * table["se"]).all()
    assert (table["se"] < 0.2).all()


@pytest.fixture(scope="module")
def shares():
    regression = pms.Regression("a + b + c ~ x", DATA, DIRICHLET)
    return regression, regression.fit()


@pytest.mark.slow
def test_each_share_has_its_coefficients_and_a_stored_fit_refits(shares):
    fit = pickle.loads(pickle.dumps(shares[1]))
    assert_near(fit, BETA)
    assert fit.params["beta"].dims == ("response", "coef")
    assert pms.bootstrap(fit, 2, kind="rows", random_seed=0, progressbar=False).n_failed == 0


@pytest.mark.slow
def test_predicted_shares_are_the_dirichlet_means(shares):
    regression, fit = shares
    with pytest.warns(pms.ApproximationWarning):
        table = regression.predict(fit, pd.DataFrame({"x": [-1.0, 1.0]}), random_seed=0)
    alpha = np.exp(np.array([[1, -1], [1, 1]]) @ fit.params["beta"].to_numpy().T)
    np.testing.assert_allclose(table["estimate"], (alpha / alpha.sum(axis=1, keepdims=True)).ravel(), atol=0.02)


@pytest.mark.slow
def test_cross_validation_compares_models_whose_moves_differ(shares):
    fits = {
        "x": shares[1],
        "1": pms.Regression("a + b + c ~ 1", DATA, DIRICHLET, loss=pms.MovesLoss(steps=[1, 2])).fit(),
    }
    table = pms.cross_validate(fits, 2, random_seed=0, progressbar=False)
    assert table.index[0] == "x" and table["difference"].iloc[1] > 3 * table["se_difference"].iloc[1]


@pytest.mark.slow
def test_angles_near_the_cut_with_a_formula_for_the_concentration():
    regression = pms.Regression("angle ~ x", DATA, VON_MISES, formulas={"kappa": "~ x"})
    fit = regression.fit()
    assert_near(fit, [3, 0.8, 1.5, 0.4])
    at_zero = regression.predict(fit, pd.DataFrame({"x": [0.0]}))["estimate"].item()
    assert np.exp(1j * at_zero) == pytest.approx(np.exp(1j * fit.params["beta"].to_numpy()[0]))
    with pytest.warns(pms.ApproximationWarning):
        draws = regression.predict(fit, pd.DataFrame({"x": [0.0]}), kind="draws", random_seed=0)
    assert stats.circmean(draws) == pytest.approx(3, abs=0.15)


@pytest.mark.slow
def test_copies_of_a_row_in_one_cluster_add_no_information():
    once = pms.Regression("angle ~ x", DATA, VON_MISES).fit().summary()
    twice = pms.Regression("angle ~ x", pd.concat([DATA, DATA]).reset_index(), VON_MISES, cluster="index")
    np.testing.assert_allclose(twice.fit().summary()["se"], once["se"], rtol=1e-3)


@pytest.mark.slow
def test_a_kink_behind_a_formula():
    laplace = pms.Family(lambda mu, b: pms.Density.from_dist(pm.Laplace.dist(mu, b)), mu="identity", b="log")
    assert_near(pms.Regression("error ~ x", DATA, laplace, loss="moves").fit(), [50, 3, 2])


@pytest.mark.slow
def test_the_moves_serve_the_built_in_gaussians():
    data = pd.DataFrame(RNG.multivariate_normal([1, 2], [[1, 0.5], [0.5, 1]], 400), columns=["u", "v"])
    for formula in ("u ~ 1", "u + v ~ 1"):
        moves, exact = (
            pms.Regression(formula, data, "truncated_normal", lower=None, loss=loss).fit().summary()
            for loss in ("moves", "paper")
        )
        assert (abs(moves.loc[exact.index, "estimate"] - exact["estimate"]) <= exact["se"] + 1e-9).all()


def test_what_needs_a_box_is_refused():
    with pytest.raises(ValueError, match="box"):
        pms.Regression("angle ~ x", DATA, VON_MISES, lower=0)


@pytest.mark.slow
def test_the_default_priors_leave_the_posterior_at_the_fit():
    regression = pms.Regression("angle ~ x", DATA, VON_MISES)
    table = regression.fit().summary()
    draws = regression.sample(400, **UNCOMPILED).posterior["kappa"]
    assert abs(draws.mean() - table.loc["kappa", "estimate"]) < 0.3 * table.loc["kappa", "se"]
    assert draws.std() == pytest.approx(table.loc["kappa", "se"], rel=0.15)
