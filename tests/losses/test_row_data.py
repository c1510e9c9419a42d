"""What a loss keeps for each row follows the rows, though no other folder knows the loss."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pytest

import pymc_scorematch as pms
from pymc_scorematch.losses.base import Loss


@dataclass(frozen=True)
class Tilted(Loss):
    """Counts row i as 1 + i % 3 rows."""

    factor: Any = field(default=None, compare=False)
    discrete = True
    row_fields = ("factor",)

    def fitted_to(self, y, weights, columns, graphs=None):
        return replace(self, factor=1.0 + np.arange(len(y)) % 3)

    def _by_coordinate(self, density, y):
        return self.factor * pms.DiscreteLoss("log").pointwise(density, y)


@pytest.mark.parametrize("by_formula", [True, False])
def test_factors_by_row_give_the_estimate_of_the_same_weights(by_formula):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "y": rng.poisson(3, 300), "w": 1 + np.arange(300) % 3})
    expected = pms.Regression("y ~ x", data, "poisson", loss=pms.DiscreteLoss("log"), weights="w").fit()
    regression = pms.Regression("y ~ x", data, "poisson", loss=Tilted())
    fit = regression.fit() if by_formula else pms.fit_map(model=regression.model, use_prior=False)
    np.testing.assert_allclose(fit.summary()["estimate"], expected.summary()["estimate"], atol=1e-7)
    assert regression.loss.factor is None
    assert fit.losses["y"].factor is None
