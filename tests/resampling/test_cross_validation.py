import numpy as np
import pytest

import pymc_scorematch as pms
from tests.support import count_frame, value

DATA = count_frame(400, (0.5, 0.5))


def fits(data=DATA, **options):
    return {formula: pms.Regression(formula, data, **options).fit() for formula in ("y ~ 1", "y ~ x")}


@pytest.mark.slow
def test_leaving_one_out_matches_refitting_by_hand():
    data, losses = DATA.head(40), {"y ~ 1": [], "y ~ x": []}
    for row in data.index:
        for formula, fit in fits(data.drop(row), loss=pms.DiscreteLoss("log")).items():
            beta = fit.params["beta"].to_numpy()
            density = pms.CMP(beta @ [1, data.loc[row, "x"]][: len(beta)], fit.params["nu"])
            losses[formula].append(value(pms.pointwise_loss(density, [data.loc[row, "y"]], pms.DiscreteLoss("log")))[0])
    table = pms.cross_validate(fits(data, loss=pms.DiscreteLoss("log")), 40, progressbar=False)
    difference = np.subtract(losses[table.index[1]], losses[table.index[0]])
    np.testing.assert_allclose(table["loss"], [np.mean(losses[name]) for name in table.index], rtol=1e-6)
    assert table["se_difference"].iloc[1] == pytest.approx(difference.std(ddof=1) / np.sqrt(40), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(400) // 4}])
def test_the_right_model_wins(options):
    table = pms.cross_validate(fits(**options), 5, random_seed=0, progressbar=False)
    assert list(table.index) == ["y ~ x", "y ~ 1"]
    assert table["difference"].iloc[1] > 3 * table["se_difference"].iloc[1]


@pytest.mark.parametrize(
    ("trait", "other"), [("losses", {"loss": "efficient"}), ("rows", {"data": DATA[::-1]}), ("supports", {"upper": 99})]
)
def test_models_on_different_scales_are_refused(trait, other):
    with pytest.raises(ValueError, match=f"different {trait}"):
        pms.cross_validate({"a": fits()["y ~ x"], "b": fits(**other)["y ~ x"]})
