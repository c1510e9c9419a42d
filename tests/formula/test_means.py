from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

import pymc_scorematch as pms
from pymc_scorematch.posterior.uncertainty import adjusted
from tests.support import UNCOMPILED, finds


def trial(rows=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"arm": rng.choice(list("abc"), rows), "x": rng.normal(size=rows), "site": np.arange(rows) // 10}
    )
    data["log_days"] = np.log(rng.integers(1, 5, rows))
    rate = np.exp(0.5 + data["arm"].map({"a": 0, "b": 0.5, "c": -0.2}) + 0.3 * data["x"] + data["log_days"])
    return data.assign(y=rng.poisson(rate))


DATA = trial()
REGRESSION = pms.Regression("y ~ arm * x", DATA, "poisson", offset="log_days", loss="likelihood")
FIT = REGRESSION.fit()
THEIRS = smf.poisson("y ~ arm * x", DATA, offset=DATA["log_days"]).fit(cov_type="HC0", disp=0)


def their_adjustment(p_values, method):
    # statsmodels collects all garbage in each call, which takes a second beside PyMC.
    with mock.patch("gc.collect"):
        return multipletests(p_values, method=method)[1]


def test_means_are_the_average_predictions_of_statsmodels():
    table = REGRESSION.means(FIT, "arm")
    for arm in "abc":
        expected = THEIRS.get_prediction(DATA.assign(arm=arm), offset=DATA["log_days"].to_numpy(), average=True)
        np.testing.assert_allclose(
            table.loc[arm, ["estimate", "se"]], np.ravel([expected.predicted, expected.se]), 1e-5
        )


def test_a_ratio_at_one_value_is_the_exponential_of_a_linear_combination():
    table = REGRESSION.contrasts(FIT, "arm", at={"x": [0, 1]}, between="reference", scale="ratio")
    assert list(table.index) == [("b / a", 0), ("b / a", 1), ("c / a", 0), ("c / a", 1)]
    test = THEIRS.t_test("arm[T.b] + arm[T.b]:x = 0")
    expected = [*np.exp([test.effect[0], *test.conf_int()[0]]), test.pvalue]
    np.testing.assert_allclose(table.loc[("b / a", 1), ["estimate", "ci_lower", "ci_upper", "p_value"]], expected, 1e-4)
    ours = FIT.wald_test("beta[arm[T.b]] + beta[arm[T.b]:x] = 0").estimates
    np.testing.assert_allclose(ours.iloc[0], [test.effect[0], test.sd.item(), *test.conf_int()[0]], 1e-5)


def test_an_offset_that_is_set_to_zero_gives_rates():
    rate = REGRESSION.means(FIT, at={"arm": "a", "x": 0, "log_days": 0})["estimate"].item()
    assert rate == pytest.approx(np.exp(THEIRS.params["Intercept"]), rel=1e-6)


@pytest.mark.parametrize(
    ("between", "rows"),
    [("pairs", ["b - a", "c - a", "c - b"]), ("reference", ["b - a", "c - a"]), ("sequential", ["b - a", "c - b"])],
)
def test_contrasts_are_differences_of_the_means(between, rows):
    means, table = REGRESSION.means(FIT, "arm")["estimate"], REGRESSION.contrasts(FIT, "arm", between=between)
    assert list(table.index) == rows
    np.testing.assert_allclose(table["estimate"], [means[row[0]] - means[row[-1]] for row in rows])
    np.testing.assert_allclose(table["p_adjusted"], their_adjustment(table["p_value"], "holm"))


@pytest.mark.slow
@given(st.lists(st.floats(0, 1), min_size=1, max_size=12), st.sampled_from([("holm", "holm"), ("fdr", "fdr_bh")]))
def test_adjustments_are_those_of_statsmodels(p_values, names):
    np.testing.assert_allclose(adjusted(np.array(p_values), names[0]), their_adjustment(p_values, names[1]))


def test_terms_are_tested_as_statsmodels_tests_them():
    expected = THEIRS.wald_test_terms(scalar=True).table
    table = REGRESSION.wald_test_terms(FIT).loc[expected.index]
    np.testing.assert_allclose(table[["statistic", "df"]], expected[["statistic", "df_constraint"]].astype(float), 1e-5)


@pytest.mark.slow
def test_each_formula_has_its_terms():
    regression = pms.Regression("y ~ arm", DATA, "cmp_mean", dispersion="~ arm", hurdle="~ x")
    with finds("rough jackknife", naming="gamma"):
        table = regression.wald_test_terms(regression.fit(cov_type="HC3"))
    assert table.loc[["arm", "dispersion: arm", "hurdle: x"], "df"].tolist() == [2, 2, 1]


@pytest.mark.slow
def test_a_posterior_gives_nearly_the_tables_of_its_fit():
    idata = REGRESSION.sample(1000, **UNCOMPILED)
    for table in (lambda result: REGRESSION.contrasts(result, "arm", scale="ratio"), lambda r: pms.derive(r, peak)):
        first, second = table(FIT), table(idata)
        assert (abs(first["estimate"] - second["estimate"]) < 0.2 * first["se"]).all()
        np.testing.assert_allclose(first["se"], second["se"], rtol=0.12)
    np.testing.assert_allclose(*(REGRESSION.wald_test_terms(r)["statistic"] for r in (FIT, idata)), rtol=0.25, atol=0.2)
    assert ["too small" in repr(REGRESSION.wald_test_terms(result)) for result in (FIT, idata)] == [False, True]


def peak(variables):
    return {"ratio": variables["beta"][1] / variables["beta"][0]}


def test_derive_is_the_delta_method():
    (a, b), covariance = THEIRS.params.iloc[:2], THEIRS.cov_params().to_numpy()[:2, :2]
    slope = np.array([-b / a**2, 1 / a])
    expected = [b / a, np.sqrt(slope @ covariance @ slope)]
    np.testing.assert_allclose(pms.derive(FIT, peak).loc["ratio", ["estimate", "se"]], expected, 1e-5)


def test_derive_names_what_is_no_number():
    with finds("left out", "root"):
        table = pms.derive(FIT, lambda v: {"root": np.sqrt(-v["beta"][0]), "first": v["beta"][0]})
    assert table["estimate"].isna().tolist() == [True, False]


@pytest.mark.slow
def test_a_linear_effect_is_the_coefficient():
    regression = pms.Regression("y ~ arm", DATA, "cmp_mean")
    fit = regression.fit(cov_type="HC3")
    effects = regression.marginal_effects(fit, kind="linear")
    np.testing.assert_allclose(effects, fit.summary().iloc[1:3][effects.columns], 1e-5)
    header = next(line for line in repr(fit).splitlines() if "p_value" in line).split()
    assert "t" in header
    assert "z" not in header
    assert "z" in fit.summary()


def test_plot_mean_draws_each_level_and_says_what_is_held():
    ax = pms.plot_mean(REGRESSION, FIT, "x", at={"arm": ["c", "a"]})
    assert [line.get_label() for line in ax.lines] == ["arm = c", "arm = a"]
    held = DATA["log_days"].quantile(0.5, interpolation="lower")
    assert ax.get_title("left") == f"Held at log_days = {held:g}"
    x, mean = ax.lines[0].get_data()
    np.testing.assert_allclose(mean, THEIRS.predict(pd.DataFrame({"arm": "c", "x": x}), offset=held), 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"column": "x"}, "is a number with 300 values"),
        ({"column": "arms"}, "Did you mean 'arm'"),
        ({"column": "arm", "at": {"arm": "a"}}, "needs two values"),
        ({"column": "arm", "at": {"arm": ["a", "d"]}}, "'d'"),
        ({"column": "arm", "by": "arm"}, "only others"),
        ({"column": "arm", "scale": "ratio", "kind": "linear"}, "has no meaning"),
    ],
)
def test_bad_contrasts_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        REGRESSION.contrasts(FIT, **arguments)


@pytest.mark.parametrize("term", ["s(x)", "ns(x, 3)", "hsgp(x, m=10)"])
def test_the_smooth_terms_of_other_packages_are_told_of_our_splines(term):
    with pytest.raises(pms.DataError, match=r"bs\(x, df=5\).*cr\("):
        pms.Regression(f"y ~ {term}", DATA)
