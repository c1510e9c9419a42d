"""On every support each move has its inverse, its Jacobian is right, and it stays in the space."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_scorematch as pms
from pymc_scorematch.laws.markov import proposals
from pymc_scorematch.losses.choice import choose_loss
from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.tracing import response_placeholder
from tests.supports.test_own_support import Rankings


def in_ring(y):
    return np.abs(np.linalg.norm(y, axis=1) - 1) < 0.6


def in_columns(y):
    return np.isin(y[:, 0], (0, 1)) & (y[:, 1] >= 0) & (abs(y[:, 2]) <= np.pi)


# Each support, the shape of a row, and a test of membership that is written apart from it.
SUPPORTS = {
    "line": (pms.Reals(), (), np.isfinite),
    "box": (pms.Interval([0, -1], [None, 1]), (2,), lambda y: (y[:, 0] >= 0) & (abs(y[:, 1]) <= 1)),
    "circle": (pms.Circle(), (), lambda y: abs(y) <= np.pi),
    "torus": (pms.Circle(), (2,), lambda y: (abs(y) <= np.pi).all(axis=1)),
    "sphere": (pms.Sphere(), (4,), lambda y: np.isclose((y**2).sum(axis=1), 1, rtol=1e-12)),
    "simplex": (pms.Simplex(), (4,), lambda y: (y > 0).all(axis=1) & np.isclose(y.sum(axis=1), 1, rtol=1e-12)),
    "region": (pms.Region(in_ring), (2,), in_ring),
    "columns": (pms.Columns(pms.Integers(0, 1), pms.Interval(0), pms.Circle()), (3,), in_columns),
    "rankings": (Rankings(), (4,), lambda y: (np.sort(y) == np.arange(4)).all(axis=1)),
}


def volume_change(support, move, y):
    """Return log |J| by differences, in an orthonormal basis of the tangent space."""
    basis = np.eye(y.size)
    if isinstance(support, pms.Sphere | pms.Simplex):
        normal = y if isinstance(support, pms.Sphere) else np.ones(y.size)
        basis = np.linalg.svd(normal[None])[2][1:]
    above, below = (move(y + side * 1e-7 * basis.reshape(-1, *y.shape)) for side in (1, -1))
    columns = (above - below).reshape(len(basis), -1) / 2e-7
    return np.linalg.slogdet(columns @ columns.T)[1] / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", SUPPORTS)
@settings(max_examples=6)
@given(seed=st.integers(0, 1000), size=st.floats(0.01, 2.5), from_data=st.booleans())
def test_each_move_has_its_inverse_and_its_jacobian_and_stays_inside(name, seed, size, from_data):
    support, row, is_member = SUPPORTS[name]
    y = support.starts(np.random.default_rng(seed), (60, *row))
    steps = [int(np.ceil(size)) if support.discrete else size]
    if from_data:
        density = pms.Density(lambda y: y.reshape((y.shape[0], -1)).sum(axis=1), support=support)
        steps = choose_loss("moves", density, y, None, lambda: np.empty((60, 0)), bool).steps
    propose = proposals(support, steps, y.shape)
    targets, log_jacobians = propose(y)
    assert is_member(y).all()
    for index, (target, log_jacobian) in enumerate(zip(targets, log_jacobians, strict=True)):
        inside = np.isfinite(log_jacobian)
        assert (is_member(target) == inside).all()
        if not inside.any():
            continue
        backs, back_jacobians = propose(target[inside])
        undoes = np.isclose(backs, y[inside], atol=1e-9).reshape(len(backs), -1).all(axis=1)
        assert undoes.any()
        np.testing.assert_allclose(back_jacobians[undoes.argmax()], -log_jacobian[inside], atol=1e-9)
        if not support.discrete:
            row = np.argmax(inside * np.abs(y).reshape(60, -1).min(axis=1) + inside)
            change = volume_change(support, lambda points, index=index: propose(points)[0][index], y[row])
            assert change == pytest.approx(log_jacobian[row], abs=1e-5)


@pytest.mark.parametrize("name", SUPPORTS)
def test_the_moves_one_by_one_are_those_of_the_stack(name):
    support, row, _ = SUPPORTS[name]
    y = support.starts(np.random.default_rng(0), (5, *row))
    symbol = response_placeholder(*row or [None])
    single = Program([[symbol]], [move.target for move in support.moves(symbol, 1)])(y)
    np.testing.assert_allclose(np.sort(single, axis=0), np.sort(proposals(support, [1], y.shape)(y)[0], axis=0))


def test_a_step_of_counts_is_undone_by_its_opposite_and_stops_at_the_bounds():
    symbol, y = response_placeholder(None), np.arange(2.0, 8)
    up, down = pms.Integers(2, 7).moves(symbol, 2)
    above, fits_above, below, fits_below = Program([[symbol]], [*up[:2], *down[:2]])(y)
    assert above[fits_above].tolist() == y[fits_below].tolist() == [4, 5, 6, 7]
    assert below[fits_below].tolist() == y[fits_above].tolist()
