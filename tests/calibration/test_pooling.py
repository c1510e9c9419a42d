import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scorematch as pms
from pymc_scorematch.calibration.calibrate import first_pilot
from pymc_scorematch.calibration.pooling import Pooling
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.effects.roles import Structure
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.optimiser.search import sandwich
from tests.support import SHALLOW, design


def test_effects_that_the_intercepts_partly_span_get_the_rate_of_their_sandwich():
    chain = pms.OrdinalGraph(np.tile([0, -0.5], (6, 1)), 0.5 * np.eye(6, k=1))
    data = pd.DataFrame(pms.simulate(chain, size=2000, random_seed=1), columns=list("abcdef"))
    problem = ModelProblem(pms.Regression("a + b + c + d + e + f ~ 1", data, "ordinal_graph").model)
    structure, found = Structure(problem), sandwich(problem, Settings())
    pairs, outer = structure.variables["interaction"], np.linalg.inv(found.bread)
    pooling = Pooling(problem, Settings(roles=structure.roles(Settings(), pairs)))
    right = np.diag(outer)[pairs] / np.diag(outer @ found.meat @ outer)[pairs]
    assert pooling.magnitude(pooling.average(found.theta[None])).rates[0] == pytest.approx(right.mean(), rel=0.05)


@pytest.mark.slow
def test_small_groups_get_the_spread_of_the_sandwich_by_quadrature():
    # Means of the rows' own products would leave the sd of nu a fifth too small.
    rng, group, x = np.random.default_rng(0), np.arange(1200) // 3, design(1200)
    y = pms.simulate(pms.CMP(x @ [0.5, 0.3] + rng.normal(0, 0.5, 400)[group], 0.8), random_seed=rng)
    fit = pms.Regression("y ~ x + (1 | g)", {"y": y, "x": x[:, 1], "g": group}).fit(cov_type="HC0")
    with pm.Model():
        mean, sd = pm.Normal("mean", 0, 2.5), pm.HalfNormal("sd")
        # Centred effects mix so slowly that the Monte Carlo error of an sd would be near the tolerance.
        effects = mean + sd * pm.Normal("u", shape=400)
        density = pms.CMP(effects[group] + pm.Normal("slope") * x[:, 1], pm.HalfNormal("nu", 2))
        pms.score_matching("y", density, observed=y, loss="efficient")
        posterior = pms.sample(1000, **SHALLOW | {"chains": 1}).posterior
    assert float(posterior["nu"].std()) == pytest.approx(float(fit.se["nu"]), rel=0.13)


@pytest.mark.slow
def test_weights_that_enter_only_as_shares_start_the_pilot_at_a_typical_length():
    x = np.random.default_rng(0).normal(size=(500, 3))
    y = np.random.default_rng(1).poisson(np.exp(1 + x @ [0.6, 0.3, 0.1]))
    with pm.Model() as model:
        a, raw = pm.Normal("a"), pm.Exponential("raw", 1, shape=3)
        pms.score_matching("y", pms.Poisson(a + x @ raw / raw.sum()), observed=y, loss="efficient")
    structure = Structure(ModelProblem(model))
    assert [ray.tolist() for ray in structure.rays] == [[1, 2, 3]]
    start = first_pilot(model, structure, Settings(roles=structure.roles(Settings())))[1].start["raw"]
    assert start.sum() == pytest.approx(3, abs=1)
    np.testing.assert_allclose(start / start.sum(), [0.6, 0.3, 0.1], atol=0.05)
