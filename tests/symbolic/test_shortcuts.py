"""A sampler's graph of a loss has the values and the gradient of the plain one."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.graph import ancestors
from pytensor.graph.traversal import toposort

import pymc_scorematch as pms
from pymc_scorematch.symbolic.jets import Jet
from pymc_scorematch.symbolic.program import Program, program_of
from pymc_scorematch.symbolic.shortcuts import at_many_points, with_shortcuts

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(400), RNG.integers(0, 3, 400)])
Y = RNG.poisson(3, 400)
THETA, CENTRE = pt.dvector("theta", shape=(3,)), np.array([1.0, 0.2, 0.6])


def both(density, y, loss):
    plain = pms.pointwise_loss(density, y, loss)
    return plain, with_shortcuts(plain, density.tensors)


def with_gradient(loss):
    return [loss, pt.grad(loss.sum(), THETA)]


@pytest.fixture(scope="module", params=["efficient", "likelihood"])
def mean_cmp(request):
    plain, quick = both(pms.MeanCMP(X @ THETA[:2], THETA[2]), Y, request.param)
    return [program_of([THETA], with_gradient(loss)) for loss in (plain, quick)]


@pytest.mark.slow
@settings(max_examples=10, deadline=None, derandomize=True)
@given(offset=st.tuples(*[st.floats(-0.6, 0.6)] * 3), reach=st.sampled_from([0.2, 1]))
def test_a_density_with_a_link_keeps_its_loss(mean_cmp, offset, reach):
    (plain, plain_slope), (quick, quick_slope) = (f(CENTRE + reach * np.array(offset)) for f in mean_cmp)
    np.testing.assert_allclose(quick, plain, atol=1e-11)
    np.testing.assert_allclose(quick_slope, plain_slope, atol=1e-11 * len(Y))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_compiled_back_ends_agree(mode):
    plain, quick = both(pms.MeanCMP(X @ THETA[:2], THETA[2]), Y, pms.DiscreteLoss("log"))
    exact, compiled = program_of([THETA], with_gradient(plain)), pytensor.function([THETA], with_gradient(quick), mode)
    for theta in (CENTRE, CENTRE + np.array([0, 0.8, 0])):
        for found, expected in zip(compiled(theta), exact(theta), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_product_of_many_moves_does_not_overflow():
    losses = both(pms.CMP(X @ THETA[:2], THETA[2]), Y, pms.DiscreteLoss("log", (1, 2, 4, 8, 16)))
    plain, quick = (program_of([THETA], with_gradient(loss)) for loss in losses)
    for theta in (CENTRE, [500.0, 100, 1], [-500.0, 0, 1]):
        np.testing.assert_allclose(np.hstack(quick(theta)), np.hstack(plain(theta)), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("levels", [2, 4])
def test_a_networks_moves_are_merged_without_changing_the_loss(levels):
    items = np.random.default_rng(1).integers(0, levels, (200, 3))
    density = pms.OrdinalGraph(THETA[:, None] * np.arange(levels) ** 2, THETA[0] * (1 - np.eye(3)))
    plain, quick = program_of([THETA], both(density, items, pms.DiscreteLoss("log", (1, 2))))(-CENTRE)
    np.testing.assert_allclose(quick, plain, rtol=1e-12)


def test_the_predictors_stay_the_graphs_that_they_are():
    bent = pt.softplus(THETA[0] - X[:, 1]) + pt.softplus(THETA[1] * X[:, 1])
    assert bent in ancestors([both(pms.CMP(bent, THETA[2]), Y, "efficient")[1]])


def test_neighbours_without_mass_add_nothing():
    # No count is 0 or 3, and moves from 1 and 2 lead there.
    gapped = pms.Weighted(pms.Poisson(THETA[0]), lambda y: pt.log(y * abs(y - 3)))
    losses = both(gapped, Y[Y % 3 > 0], pms.DiscreteLoss("log", (1, 2)))
    plain, quick = (np.hstack(program_of([THETA], with_gradient(loss))(CENTRE)) for loss in losses)
    np.testing.assert_allclose(quick, plain, rtol=1e-12, equal_nan=False)


def test_a_batch_gives_nan_only_for_the_point_without_a_value():
    root = pt.linalg.cholesky(pt.diag(THETA))
    function = at_many_points(THETA, pt.log(pt.diag(root)).sum(), np.ones((2, 3)))
    np.testing.assert_allclose(function(np.array([[4.0, 1, 1], [-1, 1, 1]])), [np.log(2), np.nan])


@pytest.mark.slow
def test_a_negative_binomials_moves_share_their_calls_without_changing_the_loss():
    y = RNG.negative_binomial(5, 0.03, 400)
    losses = both(pms.NegativeBinomial(4 + X @ THETA[:2], THETA[2]), y, "efficient")
    calls = [sum(isinstance(node.op, Jet) for node in toposort([loss])) for loss in losses]
    assert calls[1] < calls[0]
    plain, quick = (Program([[THETA]], with_gradient(loss)) for loss in losses)
    np.testing.assert_allclose(np.hstack(quick(CENTRE)), np.hstack(plain(CENTRE)), rtol=1e-10, atol=1e-10)
