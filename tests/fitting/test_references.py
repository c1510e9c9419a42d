import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from pymc_scorematch.covariance.units import ROWS
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.problem import TotalLoss
from tests.support import DATA, EXPECTED, assert_fit_matches, assert_matches, cmp_model, publications_arrays, value

X, Y = publications_arrays()


def test_the_case_study(case_model):
    fit = pms.fit_map(case_model, use_prior=False)
    assert_fit_matches("publications", fit)
    rho = pms.pointwise_loss(pms.CMP(X @ fit.params["beta"].to_numpy(), fit.params["nu"]), Y)
    assert value(rho).mean() == pytest.approx(EXPECTED["publications"]["mean_loss"], abs=1e-9)


@pytest.mark.parametrize("calibration", ["curvature", "magnitude", None])
def test_flat_priors_give_the_sandwich_under_any_calibration(calibration):
    assert_fit_matches("publications", pms.fit_map(cmp_model(X, Y, learning_rate=0.01), calibration=calibration))


def test_standard_errors_at_the_printed_point(case_model):
    theta = np.array(EXPECTED["publications_at_printed_point"]["estimate"])
    loss = TotalLoss(ModelProblem(case_model), np.ones(1))
    outer = np.linalg.inv(loss.expand(theta).hessian)
    assert_matches("publications_at_printed_point", theta, np.sqrt(np.diag(outer @ ROWS.meat(loss, theta) @ outer)))


def test_a_support_from_one():
    assert_fit_matches("publications_art_on_support_from_1", pms.fit_map(cmp_model(X, Y + 1, lower=1)))


def test_the_log_rule():
    fit = pms.fit_map(cmp_model(X, Y, loss=pms.DiscreteLoss("log", (1, 2, 4))))
    assert_fit_matches("publications_log_rule_steps_1_2_4", fit)


def test_clusters():
    assert_fit_matches(
        "publications_clustered_by_row_index_div_8", pms.fit_map(cmp_model(X, Y), cluster=np.arange(640) // 8)
    )


@pytest.mark.parametrize(
    ("name", "loss"),
    [("truncated_gaussian", None), ("truncated_gaussian_bounded_weight_scale_0.2", pms.ContinuousLoss("bounded", 0.2))],
)
@pytest.mark.slow
def test_the_truncated_gaussian_through_a_cholesky_factor(name, loss):
    data = pd.read_csv(DATA / "truncated_gaussian.csv")
    with pm.Model():
        b = pm.Normal("B", shape=(2, 2))
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        tau = pm.Deterministic("tau", pt.linalg.inv(chol @ chol.T))
        density = pms.TruncatedMvNormal(np.column_stack([np.ones(500), data["x"]]) @ b, tau)
        pms.score_matching("y", density, observed=data[["y1", "y2"]], loss=loss)
        table = pms.fit_map(use_prior=False).summary(["B", "tau"]).drop("tau[0, 1]")
    assert_matches(name, table["estimate"], table["se"])


def test_the_length_biased_gamma():
    with pm.Model():
        gamma = pms.Density.from_dist(pm.Gamma.dist(pm.HalfFlat("shape"), pm.HalfFlat("rate")))
        pms.score_matching(
            "y", pms.Weighted(gamma, pt.log), observed=pd.read_csv(DATA / "length_biased_gamma.csv")["y"]
        )
        assert_fit_matches("length_biased_gamma", pms.fit_map())


@pytest.mark.slow
def test_the_count_graph():
    data = pd.read_csv(DATA / "count_graph.csv")
    with pm.Model():
        beta, nu, theta = pm.Flat("beta", shape=(3, 2)), pm.HalfFlat("nu", shape=3), pm.Flat("theta", shape=3)
        interaction = pt.zeros((3, 3))[np.triu_indices(3, 1)].set(theta)
        density = pms.CountGraph(np.column_stack([np.ones(600), data["x"]]) @ beta.T, nu, interaction)
        pms.score_matching("y", density, observed=data[["y1", "y2", "y3"]])
        assert_fit_matches("count_graph", pms.fit_map())
