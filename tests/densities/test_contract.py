"""Every density gives back the truth from its own draws."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from tests.support import QUICK, design

ROWS = 800
X = design(ROWS)[:, 1]
PAIR = np.array([[0.0, 1.0], [1.0, 0.0]])


def ising(y, field, coupling):
    return field * y.sum(axis=1) + coupling * (y[:, :-1] * y[:, 1:]).sum(axis=1)


# Each density as a function of two free parameters and a positive one, with their true values.
CASES = {
    "zero-truncated cmp": (lambda a, b, c: pms.CMP(a + b * X, c, lower=1), (0.8, 0.3, 0.8)),
    "mean cmp": (lambda a, b, c: pms.MeanCMP(a + b * X, c), (0.8, 0.3, 1.4)),
    "negative binomial": (lambda a, b, c: pms.NegativeBinomial(a + b * X, c), (0.8, 0.3, 2)),
    "poisson": (lambda a, b, c: pms.Poisson(a + b * X + c * X**2, upper=9), (0.5, 0.3, 0.2)),
    "zero-inflated": (lambda a, b, c: pms.ZeroInflated(pms.MeanCMP(a + 0.3 * X, c), b), (1.4, -0.8, 1.4)),
    "hurdle": (lambda a, b, c: pms.Hurdle(pms.CMP(a + 0.3 * X, c), b), (1.4, -0.8, 1.2)),
    "two-sided interval": (lambda a, b, c: pms.TruncatedNormal(a + b * X, c, -1, 2), (0.5, 0.4, 0.7)),
    "multivariate normal": (
        lambda a, b, c: pms.TruncatedMvNormal(0.7 + a * np.outer(X, [1, -1]), c * np.eye(2) + b * PAIR),
        (0.4, 4, 9),
    ),
    "count graph": (lambda a, b, c: pms.CountGraph(a * np.outer(X, [1, -1]), c, b * PAIR), (0.3, 0.6, 0.9)),
    "size bias": (
        lambda a, b, c: pms.Weighted(pms.Density.from_dist(pm.Gamma.dist(c, np.exp(a + b * X))), pt.log),
        (0.3, 0.4, 3),
    ),
    "ising": (
        lambda a, b, c: pms.Density(ising, a + b * X, c, support=pms.Integers(0, 1), dimension=4),
        (-0.6, 0.5, 0.8),
    ),
    "quartic": (lambda a, b, c: pms.Density(lambda y: (a + b * X) * y - c * y**4, support=pms.Reals()), (0.5, 1, 0.6)),
}
# These hold the operations that no other test hands to NUTS. The rules check the calibrated density of all.
BY_NUTS = {"mean cmp", "hurdle", "multivariate normal", "count graph", "size bias"}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_truth_is_recovered(name):
    make, truth = CASES[name][0], np.array(CASES[name][1], dtype=float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pms.ApproximationWarning)
        y = pms.simulate(make(*truth), random_seed=1)
    with pm.Model() as model:
        pms.score_matching("y", make(pm.Normal("a", 0, 5), pm.Normal("b", 0, 5), pm.HalfNormal("c", 10)), observed=y)
        fit = pms.fit_map()
    table = fit.summary()
    assert (np.abs(table["estimate"] - truth) < 4 * table["se"]).all()
    assert (table["se"] < 0.4 * np.abs(truth)).all()
    if name in BY_NUTS:
        table = pms.compare_uncertainty(fit, pms.sample(500, model=model, **QUICK | {"chains": 1, "tune": 60}))
        assert (np.abs(table["mean"] - truth) < 4 * table["sd"]).all()
        assert table["sd_ratio"].between(0.8, 1.25).all()


# The rows differ only in a heap at 250.
LOG_MASS = np.outer([0, 3, 9], np.arange(301) == 250) - np.arange(301) / 100


@pytest.mark.parametrize(
    "logp",
    [
        lambda y: pt.constant(LOG_MASS)[pt.arange(y.shape[0]), y.astype(int)],
        lambda y: (pt.constant(LOG_MASS)[: y.shape[0]] * pt.eq(y[:, None], np.arange(301))).sum(axis=1),
    ],
)
def test_rows_that_are_picked_by_position_keep_their_own_laws(logp):
    mass = np.exp(LOG_MASS) / np.exp(LOG_MASS).sum(axis=1, keepdims=True)
    found = pms.Density(logp, support=pms.Integers(0, 300)).mean()
    np.testing.assert_allclose(found, mass @ np.arange(301), strict=True)


def test_rows_that_are_picked_in_a_cycle_keep_their_own_laws():
    table = np.outer(np.arange(7), [0, 0.3, 0.6])
    mass = np.exp(table) / np.exp(table).sum(axis=1, keepdims=True)

    def logp(y):
        return pt.constant(table)[pt.arange(y.shape[0]) % 7, y.astype(int)]

    found = pms.Density(logp, support=pms.Integers(0, 2)).mean()
    np.testing.assert_allclose(found, mass @ np.arange(3), strict=True)
