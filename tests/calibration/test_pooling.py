import numpy as np
import pandas as pd
import pytest

import pymc_scorematch as pms
from pymc_scorematch.calibration.pooling import Pooling
from pymc_scorematch.calibration.roles import Structure
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.optimiser.search import sandwich
from pymc_scorematch.problems.model import ModelProblem


def test_effects_that_the_intercepts_partly_span_get_the_rate_of_their_sandwich():
    chain = pms.OrdinalGraph(np.tile([0, -0.5], (6, 1)), 0.5 * np.eye(6, k=1))
    data = pd.DataFrame(pms.simulate(chain, size=2000, random_seed=1), columns=list("abcdef"))
    problem = ModelProblem(pms.Regression("a + b + c + d + e + f ~ 1", data, "ordinal_graph").model)
    structure, found = Structure(problem), sandwich(problem, Settings())
    pairs, outer = structure.variables["interaction"], np.linalg.inv(found.bread)
    pooling = Pooling(problem, Settings(roles=structure.roles(Settings(), pairs)))
    right = np.diag(outer)[pairs] / np.diag(outer @ found.meat @ outer)[pairs]
    assert pooling.magnitude(pooling.average(found.theta[None])).rates[0] == pytest.approx(right.mean(), rel=0.05)
