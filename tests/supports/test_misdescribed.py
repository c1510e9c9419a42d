"""Data that belong on another support, or in other units, get a message that names the remedy."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms

RNG = np.random.default_rng(0)
SHARES = RNG.dirichlet([2, 3, 5], 200)
NORMAL = RNG.normal(size=(200, 3))
DIRECTIONS = NORMAL / np.linalg.norm(NORMAL, axis=1, keepdims=True)
ANGLES = RNG.vonmises(1, 2, 200)
MIXED = np.column_stack([NORMAL[:, 0], NORMAL[:, 1] > 0])


def bowl(y):
    return -(y**2) if y.ndim == 1 else -(y**2).sum(axis=1)


REFUSED = {
    "shares on a box": (pms.Interval(0), SHARES, r"Simplex\(\)"),
    "rounded percentages on a box": (pms.Reals(), (100 * SHARES).round(1), r"Simplex\(\)"),
    "directions on a box": (pms.Interval(-1, 1), DIRECTIONS.round(3), r"Sphere\(\)"),
    "degrees": (pms.Circle(), np.degrees(ANGLES), "degrees or hours to radians.*np.radians"),
    "degrees in a column": (pms.Columns(pms.Circle(), pms.Reals()), np.c_[np.degrees(ANGLES), ANGLES], "0,.*degrees"),
    "percentages": (pms.Simplex(), 100 * SHARES, "percentages"),
    "a missing part": (pms.Simplex(), SHARES[:, 1:], "sum to 1"),
    "long vectors": (pms.Sphere(), NORMAL, "unit length"),
    "angles on a sphere": (pms.Sphere(), ANGLES, "one column"),
    "rows outside": (pms.Region(lambda y: y[:, 0] < 2.5), NORMAL, r"outside its support in \d+ row"),
    "one answer for all rows": (pms.Region(lambda y: (y**2).sum() < 9), NORMAL, "one boolean for each row"),
    "too few columns": (pms.Columns(pms.Reals(), pms.Reals()), NORMAL, "describes 2 columns"),
    "swapped columns": (pms.Columns(pms.Integers(0, 1), pms.Reals()), MIXED, "in column 0"),
}
DOUBTED = {
    "a binary column": (bowl, pms.Reals(), MIXED, r"two values in column 1.*Columns\("),
    "angles on one turn": (pt.cos, pms.Interval(0, 2 * np.pi), ANGLES % (2 * np.pi), r"Circle\(\)"),
    "angles on the line": (pt.cos, pms.Reals(), ANGLES, r"Circle\(\)"),
    "months": (pt.cos, pms.Circle(), np.arange(1, 13), "radians"),
    "no join": (lambda y: -((y - 1) ** 2), pms.Circle(), ANGLES, "sines and cosines"),
    "many zeros": (bowl, pms.Simplex(), np.r_[SHARES, [[0, 0.5, 0.5]] * 30], "zero in 30 rows"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_slip_is_refused_with_its_remedy(name):
    support, y, message = REFUSED[name]
    with pytest.raises(pms.DataError, match=message):
        pms.pointwise_loss(pms.Density(bowl, support=support), y)


@pytest.mark.parametrize("name", DOUBTED)
def test_a_likely_slip_brings_a_warning(name):
    logp, support, y, message = DOUBTED[name]
    with pytest.warns(pms.ReliabilityWarning, match=message):
        pms.pointwise_loss(pms.Density(logp, support=support), y)


@pytest.mark.parametrize(
    "logp", [lambda y: np.sum(y, axis=1), lambda y: np.linalg.norm(y, axis=1), lambda y: math.log(y[0, 0])]
)
def test_a_function_of_arrays_inside_logp_is_named(logp):
    with pytest.raises((TypeError, ValueError), match=r"NumPy.*pytensor\.tensor"):
        pms.pointwise_loss(pms.Density(logp, support=pms.Reals()), NORMAL)


def test_rounding_and_a_few_zeros_do_no_harm():
    def fit(y):
        with pm.Model():
            alpha = pm.HalfFlat("alpha", shape=3)
            density = pms.Density(lambda y, a: ((a - 1) * pt.log(y)).sum(axis=1), alpha, support=pms.Simplex())
            pms.score_matching("y", density, observed=y)
            return pms.fit_map().summary()

    shares = np.random.default_rng(0).dirichlet([1.2, 3, 5], 500)
    exact, rounded = fit(shares), fit(shares.round(2))
    assert (shares.round(2) == 0).any()
    assert (abs(exact["estimate"] - rounded["estimate"]) < 0.5 * exact["se"]).all()
