"""Rows and clusters answer the same questions, and a resample is a set of frequencies."""

import numpy as np
import pytest

import pymc_scorematch as pms
from pymc_scorematch.covariance.units import Units

WEIGHTS = np.array([1.0, 2, 0, 0, 3, 1])


@pytest.fixture(scope="module")
def problem():
    return pms.Regression("y ~ 1", {"y": [1, 0, 2, 5, 3, 1]}, "poisson", weights=WEIGHTS + 1)._problem(False)


@pytest.mark.parametrize(
    ("cluster", "count", "kept"), [(None, 7, [0, 2, 0, 0, 3, 1]), (list("aabbcc"), 2, [0, 0, 0, 0, 3, 1])]
)
def test_units_are_counted_left_out_and_resampled(problem, cluster, count, kept):
    problem = problem.with_frequencies([WEIGHTS])
    units = Units.of(cluster, problem)
    assert units.count(problem) == units.repeats(problem).sum() == count
    smaller, fewer = units.weighted(problem, np.arange(len(units.repeats(problem))) > 0)
    np.testing.assert_array_equal(smaller.terms[0].frequencies, kept)
    assert fewer.count(smaller) == count - 1
    drawn, again = units.resampled(problem, np.random.default_rng(0))
    assert again.count(drawn) == count
    assert not drawn.terms[0].frequencies[WEIGHTS == 0].any()
