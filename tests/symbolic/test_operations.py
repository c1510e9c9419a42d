"""The operations that spare time or memory give NumPy's own results."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
