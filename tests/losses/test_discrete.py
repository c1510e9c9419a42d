import math
from itertools import product

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import pymc_scorematch as pms
from tests.support import EXPECTED, publications_arrays, value

Y = np.arange(300.0)


def cmp_mass(log_lam, nu):
    return special.softmax(Y * log_lam - nu * special.gammaln(Y + 1))


def transformed_ratios(log_mass):
    """The paper's t(p(y + 1) / p(y)) and t(p(y) / p(y - 1)), with no mass outside the table."""
    t = special.expit(-np.diff(log_mass))
    return np.append(t, 1), np.append(0, t)


@pytest.mark.slow
@given(st.floats(-1, 2), st.floats(0.3, 3))
def test_theorem_1_expected_loss_is_the_divergence_less_a_constant(log_lam, nu):
    truth = np.random.default_rng(0).dirichlet(np.ones(12))
    y, (true_a, true_b) = Y[:12], transformed_ratios(np.log(truth))
    a, b = transformed_ratios(y * log_lam - nu * special.gammaln(y + 1))
    divergence = truth @ ((a - true_a) ** 2 + (b - true_b) ** 2)
    expected_loss = truth @ value(pms.pointwise_loss(pms.CMP(log_lam, nu, upper=11), y))
    assert divergence - expected_loss == pytest.approx(truth @ (true_a**2 + true_b**2), abs=1e-12)


def expected_gradient(make_density, truth, y, mass, loss):
    theta = pt.constant(np.array(truth, dtype=float)).copy()
    return value(pt.grad(mass @ pms.pointwise_loss(make_density(theta), y, loss), theta))


@pytest.mark.parametrize("loss", [None, pms.DiscreteLoss("log", (1, 2, 16)), pms.DiscreteLoss("brier", (3,))])
@pytest.mark.slow
def test_proposition_1_expected_gradient_vanishes_at_the_truth_only(loss):
    def gradient(theta):
        return expected_gradient(lambda t: pms.CMP(t[0], t[1]), theta, Y, cmp_mass(0.9, 0.5), loss)

    assert np.abs(gradient([0.9, 0.5])).max() < 1e-12
    assert np.abs(gradient([1.0, 0.5])).max() > 1e-3


def test_proposition_1_holds_on_a_box_of_several_counts():
    y = np.array(list(product(range(1, 5), range(4))), dtype=float)
    mass = special.softmax(0.4 * y[:, 0] - 0.3 * y.prod(axis=1))

    def make(t):
        return pms.Density(lambda y: t[0] * y[:, 0] + t[1] * y[:, 0] * y[:, 1], support=pms.Integers([1, 0], [4, 3]))

    assert np.abs(expected_gradient(make, [0.4, -0.3], y, mass, pms.DiscreteLoss(steps=(1, 2)))).max() < 1e-12


def test_the_loss_at_the_printed_point_matches_the_reference():
    x, y = publications_arrays()
    printed = EXPECTED["publications_at_printed_point"]
    rho = value(pms.pointwise_loss(pms.CMP(x @ printed["estimate"][:-1], printed["estimate"][-1]), y))
    assert rho.mean() == pytest.approx(printed["mean_loss"], abs=1e-9)


@given(st.integers(0, 15), st.sampled_from([1, 2, 8, 9, 64, 1000]))
@pytest.mark.slow
def test_the_log_rule_keeps_its_digits_at_any_count(power, step):
    y, log_lam = 10**power, math.log(10**power + step / 2)
    up = math.fsum(log_lam - math.log(y + i + 1) for i in range(step))
    down = math.fsum(math.log(y - i) - log_lam for i in range(step)) if y >= step else -np.inf
    rho = value(pms.pointwise_loss(pms.CMP(log_lam, 1), [y], pms.DiscreteLoss("log", (step,))))
    assert rho[0] == pytest.approx(np.logaddexp(0, up) + np.logaddexp(0, down), abs=1e-13 * 40 * step)


@pytest.mark.parametrize("log_lam", [-800.0, 50.0, 800.0])
def test_gradients_are_finite_far_out(log_lam):
    assert np.isfinite(expected_gradient(lambda t: pms.CMP(t[0], t[1]), [log_lam, 1], Y[:5], np.ones(5), None)).all()


@pytest.mark.parametrize(
    "arguments", [{"rule": "hinge"}, {"steps": ()}, {"steps": (0,)}, {"steps": (1.5,)}, {"steps": (1, 1)}]
)
def test_bad_settings_are_refused(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        pms.DiscreteLoss(**arguments)
