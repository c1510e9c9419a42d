import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_scorematch as pms
from tests.support import DATA, count_frame

RIGHT = count_frame(2000, (1.5, 0.3), 1)


@pytest.mark.slow
def test_pit_values_are_uniform_under_a_right_model_only():
    assert stats.kstest(pms.pit(pms.Regression("y ~ x", RIGHT).fit(), random_seed=0), "uniform").pvalue > 0.01
    inflated = RIGHT.assign(y=RIGHT["y"] * (np.arange(2000) % 4 > 0))
    assert (
        stats.kstest(
            pms.pit(pms.Regression("y ~ x", inflated, loss="efficient").fit(), random_seed=0), "uniform"
        ).pvalue
        < 1e-6
    )


@pytest.mark.parametrize(
    ("formula", "file", "family"),
    [("y1 + y2 ~ x", "truncated_gaussian", "truncated_normal"), ("y1 + y2 + y3 ~ x", "count_graph", "count_graph")],
)
@pytest.mark.slow
def test_residuals_of_several_responses_are_standard_normal(formula, file, family):
    fit = pms.Regression(formula, pd.read_csv(DATA / f"{file}.csv"), family, loss="efficient").fit()
    assert stats.kstest(pms.quantile_residuals(fit, random_seed=0), "norm").pvalue.min() > 0.01


def test_the_dispersion_test_tells_poisson_counts_from_others(case_fit):
    assert pms.dispersion_test(pms.Regression("y ~ x", RIGHT).fit()).p_value > 0.01
    by_formula = pms.dispersion_test(pms.Regression("y ~ x", RIGHT, dispersion="~ x").fit())
    assert by_formula.df == 2
    assert by_formula.p_value > 0.01
    assert pms.dispersion_test(case_fit).p_value < 1e-10


@pytest.mark.parametrize("variable", ["alpha", "kappa"])
def test_a_negative_binomial_is_tested_against_poisson_counts(variable):
    y = np.random.default_rng(0).negative_binomial(25, 25 / 28, 2000)
    with pm.Model():
        value = pm.HalfFlat(variable)
        density = pms.NegativeBinomial(pm.Flat("level"), value if variable == "alpha" else 1 / value)
        pms.score_matching("y", density, observed=y, loss="likelihood")
        by_hand = pms.fit_map(use_prior=False)
    test = pms.dispersion_test(pms.Regression("y ~ 1", {"y": y}, "negative_binomial", loss="likelihood").fit())
    # Cameron and Trivedi's regression test is the same to first order.
    expected = stats.ttest_1samp((y - y.mean()) ** 2 - y, 0).statistic
    assert np.sqrt(test.statistic) == pytest.approx(expected, rel=0.05)
    assert test.p_value == pytest.approx(stats.norm.sf(np.sqrt(test.statistic)))
    assert pms.dispersion_test(by_hand, variable).p_value == pytest.approx(test.p_value, rel=1e-2)
    with pytest.raises(ValueError, match="single alpha"):
        pms.dispersion_test(by_hand, "level")


def test_an_infinite_alpha_is_no_evidence_against_poisson_counts():
    with pytest.warns(pms.BoundaryWarning):
        fit = pms.Regression("y ~ 1", {"y": np.resize([2, 3, 4], 90)}, "negative_binomial", loss="likelihood").fit()
    assert pms.dispersion_test(fit).p_value == 1


@pytest.mark.parametrize(
    ("family", "options", "var_name", "message"),
    [
        ("negative_binomial", {"dispersion": "~ 1"}, "gamma", "single alpha"),
        ("truncated_normal", {"dispersion": "~ 1"}, "gamma", "no such value"),
        ("poisson", {}, None, "no dispersion to test"),
    ],
)
def test_the_dispersion_test_says_where_it_has_no_meaning(family, options, var_name, message):
    y = 1 + np.random.default_rng(0).negative_binomial(9, 0.4, 300)
    fit = pms.Regression("y ~ 1", {"y": y}, family, loss="likelihood", **options).fit()
    with pytest.raises(ValueError, match=message):
        pms.dispersion_test(fit, var_name)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_interval_plots_show_the_intervals_and_labels_as_typed(ax):
    fit = pms.Regression("y ~ g", RIGHT.assign(g=np.tile(["$a", "$x_$"], 1000))).fit()
    result = pms.bootstrap(fit, 20, random_seed=0, progressbar=False)
    assert pms.plot_bootstrap(result, ax=ax) is ax
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fit.summary().index)
    for lines, table in zip(ax.collections, (fit.summary(), result.summary()), strict=True):
        np.testing.assert_allclose(np.array(lines.get_segments())[..., 0], table[["ci_lower", "ci_upper"]])
    sandwich, posterior = pms.plot_uncertainty(fit, fit.to_arviz(random_seed=0)).collections
    np.testing.assert_allclose(*(np.array(lines.get_segments())[..., 0] for lines in (sandwich, posterior)), atol=0.01)


def test_the_rootogram_hangs_observed_from_expected_frequencies(ax):
    fit = pms.Regression("y ~ 1", RIGHT).fit()
    bars = pms.plot_rootogram(fit, ax=ax).patches
    np.testing.assert_allclose([bar.get_height() ** 2 for bar in bars], np.bincount(RIGHT["y"]), atol=1e-9)
    expected = 2000 * pms.CMP(fit.params["beta"][0], fit.params["nu"]).pmf(np.arange(len(bars)))
    np.testing.assert_allclose([(bar.get_y() + bar.get_height()) ** 2 for bar in bars], expected, rtol=1e-6)


def test_pit_and_residual_plots_show_their_values(case_fit, ax):
    np.testing.assert_array_equal(
        pms.plot_pit(case_fit, random_seed=0, ax=ax).lines[1].get_ydata(), np.sort(pms.pit(case_fit, random_seed=0))
    )
    np.testing.assert_array_equal(
        pms.plot_residuals(case_fit, random_seed=0).lines[0].get_ydata(),
        pms.quantile_residuals(case_fit, random_seed=0),
    )


@pytest.mark.parametrize("plot", [pms.plot_pit, pms.plot_residuals])
def test_a_legend_names_the_items_as_text(plot):
    names = ["_first", "a$^$", "third"]
    data = pd.DataFrame(np.random.default_rng(0).integers(3, size=(200, 3)), columns=names)
    fit = pms.Regression(" + ".join(f"`{name}`" for name in names) + " ~ 1", data, "ordinal_graph").fit()
    ax = plot(fit, random_seed=0)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()][-3:] == names
