"""Means over all groups, against closed forms and adaptive quadrature."""

import warnings

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_scorematch as pms

# The first two rows differ only in their predictor, and the last two only in `z`.
NEW = pd.DataFrame({"x": [-1.0, 0.5, 0.5], "z": [0, 0, 1]})


def grouped(sd):
    """Return some covariates, and each row's mean."""
    rng, g = np.random.default_rng(0), np.arange(400) // 10
    data = pd.DataFrame({"x": rng.normal(size=400), "z": rng.integers(2, size=400), "g": g})
    return data, np.exp(0.5 + 0.4 * data["x"] + rng.normal(0, sd, 40)[g])


@pytest.mark.parametrize("sd", [0, 0.7, 2.5])
def test_poisson_means_and_zeros_are_integrals_over_the_effect(sd):
    data, mu = grouped(sd)
    data["y"] = np.random.default_rng(1).poisson(mu)
    regression = pms.Regression("y ~ x + (1 | g)", data, "poisson", loss="likelihood")
    with warnings.catch_warnings(action="ignore", category=pms.BoundaryWarning):
        fit = regression.fit(progressbar=False)
    intercept, slope, found = fit.summary()["estimate"]
    linear = intercept + slope * NEW["x"].to_numpy()
    means, zeros = (regression.predict(fit, NEW, kind=kind, groups="average")["estimate"] for kind in ("mean", "zero"))
    np.testing.assert_allclose(means, np.exp(linear + found**2 / 2), rtol=1e-6)
    wanted, _ = integrate.quad_vec(lambda z: stats.norm.pdf(z) * np.exp(-np.exp(linear + found * z)), -10, 10)
    np.testing.assert_allclose(zeros, wanted, rtol=2e-4)


@pytest.mark.slow
def test_a_length_biased_mean_is_its_closed_form_in_each_of_many_rows():
    data, mu = grouped(0.7)
    # A negative binomial that is seen in proportion to its count is 1 plus another, with alpha + 1.
    alpha = 2 + 4 * data["z"]
    data["y"] = 1 + np.random.default_rng(1).negative_binomial(alpha + 1, alpha / (alpha + mu))
    options = {"lower": 1, "log_weight": pt.log, "dispersion": "~ z"}
    regression = pms.Regression("y ~ x + (1 | g)", data, "negative_binomial", **options)
    fit = regression.fit(progressbar=False)
    intercept, slope, first, second, sd = fit.summary()["estimate"]
    wanted = 1 + np.exp(intercept + slope * data["x"] + sd**2 / 2) * (1 + np.exp(-first - second * data["z"]))
    np.testing.assert_allclose(regression.predict(fit, groups="average")["estimate"], wanted, rtol=1e-6)
