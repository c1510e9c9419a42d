"""Starts that the user gives to `Regression.fit`."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from pymc_scorematch.fitting.result import source_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=200), "g": np.arange(200) // 10})
DATA["y"] = RNG.negative_binomial(3, 1 / (1 + np.exp(RNG.normal(0, 0.5, 20)[DATA["g"]])))
DATA[["a", "b"]] = np.abs(RNG.normal(3, 1, (200, 2)))


def two_peaks(mu):
    return pms.Density(lambda y, m: -pt.sqr(y - pt.sqr(m)) / 2, mu, support=pms.Reals())


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("priors", [None, {}])
def test_the_start_chooses_among_equal_minima(sign, priors):
    regression = pms.Regression("a ~ 1", DATA, pms.Family(two_peaks, mu="identity"), priors=priors)
    found = regression.fit(initvals={"beta": 2 * sign}).params["beta"].item()
    assert found == pytest.approx(sign * np.sqrt(DATA["a"].mean()), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family", "priors", "initvals"),
    [
        ("y ~ x", "negative_binomial", None, {"alpha": 4.0, "beta": [1.0, 0.2]}),
        ("y ~ x", "negative_binomial", {}, {"alpha": 4.0}),
        ("y ~ x + (1 | g)", "negative_binomial", None, {"alpha": 4.0}),
        ("a + b ~ 1", "truncated_normal", None, {"beta": [[2.0], [4.0]], "tau": [[2.0, 0.5], [0.5, 1.0]]}),
    ],
)
def test_a_start_is_on_the_scale_of_the_summary(formula, family, priors, initvals):
    regression = pms.Regression(formula, DATA, family, priors=priors)
    space = source_of(regression.fit(initvals=initvals))[0].space
    for name, value in initvals.items():
        np.testing.assert_allclose(space.variables(space.start)[name], value)


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_labelled_values_are_read_by_their_labels(kind):
    fit = pms.Regression("y ~ x", DATA, "poisson").fit(initvals={"beta": kind({"x": 0.2, "Intercept": 1.0})})
    assert source_of(fit)[0].space.start.tolist() == [1.0, 0.2]


def test_several_responses_take_a_start_in_any_form_that_a_fit_gives():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([2, 3, 4], len(DATA)), columns=list("abc"))
    regression = pms.Regression("a + b + c ~ x", shares.assign(x=DATA["x"]), "dirichlet")
    fit = regression.fit()
    estimates = fit.summary("beta")["estimate"]
    for start in (list(estimates), estimates[::-1], fit.params["beta"].to_series()[::-1]):
        space = source_of(regression.fit(initvals={"beta": start}))[0].space
        np.testing.assert_allclose(space.variables(space.start)["beta"], fit.params["beta"])


@pytest.mark.parametrize(
    ("initvals", "message"),
    [
        ({"bta": 0}, "no free variable.*beta"),
        ({"beta": [1, 2, 3]}, r"must have shape \(2,\)"),
        ({"nu": -1}, "nu lies outside"),
        ({"beta": np.nan}, "lies outside"),
        ({"sd_g": 1}, "its own start for sd_g"),
        ({"beta": pd.Series({"z": 1, "x": 0})}, "must have the labels"),
        ([1, 2], "must be a dict"),
    ],
)
def test_a_bad_start_is_named(initvals, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pms.Regression("y ~ x + (1 | g)", DATA).fit(initvals=initvals)
