import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_scorematch as pms
from tests.support import QUICK, assert_same_fit, finds

RNG = np.random.default_rng(0)
X = RNG.normal(size=300)
DATA = pd.DataFrame({"x": X, "f": np.resize(["u", "v"], 300)})
DATA["y"] = RNG.vonmises(3 + 2 * np.arctan(0.4 * X) + 0.3 * (DATA["f"] == "v"), 6)
DATA[list("abc")] = [RNG.dirichlet(20 * special.softmax([0, 0.5 + 0.4 * x, -0.3 * x])) for x in X]
DATA[list("pqr")] = [stats.vonmises_fisher([np.cos(x / 3), np.sin(x / 3), 0], 8).rvs(1, RNG)[0] for x in X]


def of_angles(theta):
    return stats.vonmises.logpdf(DATA["y"], theta[2], theta[0] + 2 * np.arctan(theta[1] * X))


def of_shares(theta):
    alpha = theta[4] * special.softmax([0 * X, theta[0] + theta[1] * X, theta[2] + theta[3] * X], axis=0)
    return [stats.dirichlet.logpdf(y, each) for y, each in zip(DATA[list("abc")].to_numpy(), alpha.T, strict=True)]


def of_directions(theta):
    natural = theta[::2] + np.outer(X, theta[1::2])
    kappa = np.linalg.norm(natural, axis=1)
    return (natural * DATA[list("pqr")]).sum(axis=1) - np.log(4 * np.pi * np.sinh(kappa) / kappa)


FAMILIES = {
    "von_mises": ("y", of_angles),
    "dirichlet": ("a + b + c", of_shares),
    "von_mises_fisher": ("p + q + r", of_directions),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_is_scipys_at_its_maximum_and_the_default_is_near(family):
    response, logs = FAMILIES[family]
    fit = pms.Regression(f"{response} ~ x", DATA, family, loss="likelihood").fit()
    estimate, se = fit.summary()[["estimate", "se"]].to_numpy().T
    assert fit.log_likelihood == pytest.approx(np.sum(logs(estimate)))
    slopes = optimize.approx_fprime(0 * se, lambda step: np.sum(logs(estimate + se * step)), 1e-5)
    np.testing.assert_allclose(slopes, 0, atol=1e-3)
    assert (
        abs(pms.Regression(f"{response} ~ x", DATA, family).fit().summary()["estimate"] - estimate) < 0.7 * se
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_means_are_those_of_the_draws_and_their_residuals_are_uniform(family):
    response = FAMILIES[family][0]
    regression = pms.Regression(f"{response} ~ x", DATA, family)
    fit, rows = regression.fit(), DATA.head(3)
    means = regression.predict(fit, rows)["estimate"].to_numpy()
    draws = regression.predict(fit, rows, kind="draws", draws=20_000, random_seed=0)
    gaps = np.angle(np.exp(1j * (draws - means)).sum(axis=0)) if response == "y" else draws.mean(axis=0).ravel() - means
    np.testing.assert_allclose(gaps, 0, atol=0.012)
    assert np.all(stats.kstest(pms.pit(fit), "uniform").pvalue > 0.001)


def own_von_mises(mu, kappa):
    return pms.Density(lambda y: kappa * pt.cos(y - mu), support=pms.Circle())


@pytest.mark.slow
def test_a_users_density_of_an_angle_gets_the_same_means_residuals_and_log_density():
    found = []
    for family in ("von_mises", pms.Family(own_von_mises, mu="identity", kappa="log")):
        regression = pms.Regression("y ~ f", DATA, family, loss=pms.MovesLoss("log", (0.3, 1)))
        fit = regression.fit()
        found.append([regression.means(fit, "f"), pms.pit(fit), pms.compare({"only": fit})["loss"]])
    for one, other in zip(*found, strict=True):
        np.testing.assert_allclose(one, other, atol=2e-4)


@pytest.mark.slow
def test_directions_pass_through_pi_without_a_break():
    regression, turned = (
        pms.Regression("y ~ x + f", DATA.assign(y=y), "von_mises")
        for y in (DATA["y"], np.angle(-np.exp(1j * DATA["y"])))
    )
    fit, other = regression.fit(), turned.fit()
    assert np.ptp(regression.means(fit, "f")["estimate"]) > np.pi
    for result, its in ((fit, other), (fit.to_arviz(200, random_seed=0), other.to_arviz(200, random_seed=0))):
        np.testing.assert_allclose(regression.contrasts(result, "f"), turned.contrasts(its, "f"), atol=2e-3)
    np.testing.assert_allclose(regression.marginal_effects(fit), turned.marginal_effects(other), atol=2e-3)
    assert np.abs(np.diff(pms.plot_mean(regression, fit, "x").lines[0].get_ydata())).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "name"), [("von_mises", "kappa"), ("dirichlet", "phi"), ("truncated_normal", "sigma")]
)
def test_a_parameter_with_a_formula_is_predicted_by_its_name(family, name):
    response = FAMILIES.get(family, "a")[0]
    regression = pms.Regression(f"{response} ~ x", DATA, family, dispersion="~ f")
    fit = regression.fit()
    expected = np.exp(fit.summary("gamma").iloc[1][["estimate", "ci_lower", "ci_upper"]])
    ratio = regression.contrasts(fit, "f", kind=name, scale="ratio")
    np.testing.assert_allclose(ratio.iloc[0][expected.index], expected, rtol=1e-5)
    np.testing.assert_allclose(
        regression.predict(fit, DATA.head(1), kind=name)["estimate"], np.exp(fit.params["gamma"][0])
    )


@pytest.mark.slow
def test_a_detection_limit_stands_in_for_zero_shares_and_the_summary_says_so():
    shares = DATA[list("abc")].to_numpy().copy()
    shares[:20] = [0.4, 0.6, 0]
    data = DATA.assign(**dict(zip("abc", shares.T, strict=True)))
    fit = pms.Regression("a + b + c ~ 1", data, "dirichlet", detection_limit=0.02).fit()
    assert "Zeros: the detection limit 0.02 stands in for those of 20 rows" in repr(fit)
    with finds("zero shares"):
        assert "half the smallest share" in repr(pms.Regression("a + b + c ~ 1", data, "dirichlet").fit())
    data.loc[:19, list("abc")] = [0.4 * 0.98, 0.6 * 0.98, 0.02]
    assert_same_fit(fit, pms.Regression("a + b + c ~ 1", data, "dirichlet").fit())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(divergence|BLAS)")
def test_an_angle_takes_a_group_term_through_sample():
    rng = np.random.default_rng(1)
    groups, effects = np.arange(240) // 12, rng.normal(0, 0.5, 20)
    regression = pms.Regression(
        "y ~ 1 + (1 | g)", {"y": rng.vonmises(3 + effects[groups], 10), "g": groups}, "von_mises", loss="likelihood"
    )
    with pytest.raises(ValueError, match="Use sample"):
        regression.fit()
    idata = regression.sample(100, calibration=None, **QUICK | {"chains": 1})
    gaps = np.angle(np.exp(1j * (regression.means(idata, "g", draws=20)["estimate"] - 3 - effects)))
    assert np.abs(gaps).max() < 0.35


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ x", "dirichlet", {}, "has one column"),
        ("a + b ~ x", "von_mises", {}, "one column"),
        ("p + q + r ~ x", "von_mises_fisher", {"dispersion": "~ x"}, "has no dispersion"),
        ("y ~ x", "von_mises", {"detection_limit": 0.01}, "shares of 0"),
        ("a + b + c ~ x", "dirichlet", {"detection_limit": 0.5}, "small"),
        ("a + b ~ x", "dirichlet", {}, "sum to 1"),
    ],
)
def test_bad_requests_are_refused(formula, family, options, message):
    with pytest.raises(ValueError, match=message):
        pms.Regression(formula, DATA, family, **options)


def test_a_users_density_between_two_bounds_is_normalised():
    density = pms.Density(lambda y: -(y**2) / 2, support=pms.Interval(-1, [2, 30]))
    np.testing.assert_allclose(density.log_probability(np.ones(2)), stats.truncnorm.logpdf(1, -1, [2, 30]))


@pytest.mark.slow
def test_opposite_levels_are_doubted_under_the_atan_and_fitted_by_the_advised_family():
    data = pd.DataFrame({"south": np.repeat([0, 1], 500)})
    data["y"] = np.random.default_rng(1).vonmises(0.5 + np.pi * data["south"], 2)
    with finds("flat link", "south"):
        pms.Regression("y ~ south", data, "von_mises").fit()
    fit = pms.Regression("y ~ south", data, pms.Family(pms.VonMises, mu="identity", kappa="log")).fit()
    estimate, se = fit.summary().loc["beta[south]", ["estimate", "se"]]
    assert abs(abs(estimate) - np.pi) < 3 * se < 0.2


@pytest.mark.slow
def test_plots_keep_angles_in_one_piece_and_name_each_share():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.dirichlet([3, 4, 5], 200), columns=list("abc")).assign(x=rng.uniform(-1, 1, 200))
    data["y"] = rng.vonmises(2.5 + 2 * np.arctan(-data["x"]), 20)
    angle = pms.Regression("y ~ x", data, "von_mises")
    fit = angle.fit()
    assert np.median(pms.plot_mean(angle, fit, "x").lines[0].get_ydata()) == pytest.approx(2.5, abs=0.1)
    assert np.ptp(pms.plot_residuals(fit).lines[0].get_xdata()) == pytest.approx(np.pi, abs=0.2)
    legend = pms.plot_pit(pms.Regression("a + b + c ~ 1", data, "dirichlet").fit()).get_legend()
    assert [text.get_text() for text in legend.get_texts()][1:] == list("abc")
    plt.close("all")
