"""The operations that spare time or memory give NumPy's own results."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_scorematch.symbolic.batches import for_each
from pymc_scorematch.symbolic.operations import sum_of_products
from pymc_scorematch.symbolic.program import program_of

SHAPE = (40, 30, 25)


@st.composite
def factors(draw):
    """An array that has each axis in full, lacks it, or only seems to have it."""
    kinds = [draw(st.sampled_from(["full", "lacking", "repeated"])) for _ in SHAPE]
    stored = [size if kind == "full" else 1 for size, kind in zip(SHAPE, kinds, strict=True)]
    shown = [1 if kind == "lacking" else size for size, kind in zip(SHAPE, kinds, strict=True)]
    return np.broadcast_to(np.random.default_rng(draw(st.integers(0, 99))).normal(size=stored), shown)


@given(factors(), factors(), st.none() | st.sets(st.integers(0, 2), min_size=1).map(tuple))
def test_a_sum_of_products_is_the_sum_of_the_product(left, right, axes):
    whole = np.broadcast_to(left, SHAPE)
    for pair in ((left, right), (whole, right), (right, whole)):
        expected = np.multiply(*pair).sum(axis=axes)
        np.testing.assert_allclose(sum_of_products(axes)(*pair), expected, rtol=1e-9, atol=1e-9, strict=True)


@pytest.mark.parametrize("repeats", [[0, 0, 0], [0, 0, 1], [0, 1, 2]])
def test_a_batch_with_repeated_entries_gives_a_result_for_each(repeats):
    vectors = np.random.default_rng(0).normal(size=(3, 4))[repeats]
    symbol = pt.dmatrix()
    (found,) = program_of([symbol], [pt.vectorize(pt.diag, "(n)->(n,n)")(symbol)])(vectors)
    np.testing.assert_array_equal(found, [np.diag(vector) for vector in vectors], strict=True)


WRITES = {
    "an entry": lambda v: pt.ones(4)[2].inc(v[0]),
    "a slice": lambda v: pt.concatenate([v, v])[1:4].set(2 * v),
    "a broadcast row": lambda v: pt.outer(v, v)[1:].inc(v),
    "repeated places": lambda v: v[np.array([0, 0, 2])].inc(v**2),
    "pairs of places": lambda v: pt.zeros((3, 3))[np.triu_indices(3, 1)].set(v),
    "a constant": lambda v: pt.outer(v, v)[np.array([2, 0]), np.array([1, 1])].set(7.0),
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
def test_a_batch_of_writes_is_each_write_in_turn(write):
    single, batch = pt.vector(shape=(3,)), pt.matrix(shape=(None, 3))
    points = np.random.default_rng(0).normal(size=(5, 3))
    (found,) = program_of([batch], [for_each(write(single), single, batch)])(points)
    expected = [write(single).eval({single: point}, mode="FAST_COMPILE") for point in points]
    np.testing.assert_allclose(found, expected, rtol=1e-14)
