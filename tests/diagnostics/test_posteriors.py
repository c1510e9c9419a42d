import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_scorematch as pms
from tests.support import UNCOMPILED, count_frame

pytestmark = pytest.mark.slow


def test_a_posterior_has_the_residuals_of_its_fit():
    regression = pms.Regression("y ~ x", count_frame(300), "cmp_mean")
    fit, idata = regression.fit(), regression.sample(500, **UNCOMPILED)
    np.testing.assert_allclose(pms.pit(idata, model=regression, random_seed=0), pms.pit(fit, random_seed=0), atol=0.02)
    for plot, seed in (
        (pms.plot_pit, {"random_seed": 0}),
        (pms.plot_residuals, {"random_seed": 0}),
        (pms.plot_rootogram, {}),
    ):
        first, second = (plot(result, model=regression.model, **seed).lines for result in (fit, idata))
        for one, other in zip(first, second, strict=True):
            np.testing.assert_allclose(one.get_ydata(), other.get_ydata(), atol=0.15)
    tests = pms.dispersion_test(fit), pms.dispersion_test(idata, model=regression)
    assert np.sqrt(tests[1].statistic) == pytest.approx(np.sqrt(tests[0].statistic), abs=0.25)
    with pytest.raises(TypeError, match="model="):
        pms.pit(idata)


def test_effects_are_drawn_so_that_small_groups_keep_uniform_values():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(1200) // 2})
    data["y"] = rng.normal(size=600)[data["g"]] + rng.normal(size=1200)
    regression = pms.Regression("y ~ 1 + (1 | g)", data, "truncated_normal", lower=None, loss="likelihood")
    draws = regression.fit().to_arviz(20, random_seed=0)
    draws.posterior["standard_effect_g"] = draws.posterior["effect_g"] / draws.posterior["sd_g"]
    assert pms.quantile_residuals(draws, model=regression, random_seed=0).std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("z", [0.5, 1.645, 3, 12])
def test_the_edge_of_a_posterior_does_not_make_counts_look_overdispersed(z):
    regression = pms.Regression("y ~ x", count_frame(300, nu=0.5), "negative_binomial")
    draws = regression.fit().to_arviz(1000, chains=1)
    kappa = stats.truncnorm.ppf((np.arange(1000) + 0.5) / 1000, -z, np.inf, loc=z) / 100
    draws.posterior["alpha"] = draws.posterior["alpha"].copy(data=1 / kappa[None])
    assert pms.dispersion_test(draws, model=regression).p_value == pytest.approx(stats.norm.sf(z), abs=0.002)
