"""Laws found from a log density alone."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_scorematch as pms
from tests.support import finds

CONTINUOUS = {
    "pole": (lambda: pms.Density.from_dist(pm.Gamma.dist(0.3, 2.0)), stats.gamma(0.3, scale=0.5)),
    "two bounds": (lambda: pms.Density.from_dist(pm.Beta.dist(2.0, 5.0)), stats.beta(2, 5)),
    "heavy tails": (lambda: pms.Density(lambda y: -pt.log1p(y**2), support=pms.Reals()), stats.cauchy()),
    "narrow and far": (
        lambda: pms.Density(lambda y: -((y - 1e4) ** 2) / 2e-4, support=pms.Reals()),
        stats.norm(1e4, 0.01),
    ),
    "upper bound": (
        lambda: pms.Density(lambda y: 3 * y, support=pms.Interval(None, 2)),
        stats.weibull_max(1, 2, 1 / 3),
    ),
    "size bias": (
        lambda: pms.Weighted(pms.Density.from_dist(pm.Gamma.dist(2.5, 1.5)), pt.log),
        stats.gamma(3.5, scale=1 / 1.5),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_laws_match_closed_forms(name):
    make, reference = CONTINUOUS[name]
    levels = np.array([1e-4, 0.1, 0.5, 0.97])
    np.testing.assert_allclose(make().cdf(reference.ppf(levels)), levels, atol=1e-7)
    assert stats.kstest(pms.simulate(make(), size=5000, random_seed=0), reference.cdf).pvalue > 1e-3
    if name == "heavy tails":
        with finds("no moments"):
            make().mean()
    else:
        assert make().mean() == pytest.approx(reference.mean(), rel=1e-7)


def test_two_modes_are_both_found():
    density = pms.Density(lambda y: pt.logaddexp(-(y**2) / 2, -((y - 12) ** 2) / 2 + np.log(3)), support=pms.Reals())
    assert density.cdf(6) == pytest.approx(0.25, abs=1e-7)


def test_each_row_has_its_own_law():
    rate = np.array([0.01, 3.0, 900.0])
    counts, waits = (
        pms.Density.from_dist(pm.Poisson.dist(rate)),
        pms.Density(lambda y, r: -r * y, rate, support=pms.Interval(0)),
    )
    np.testing.assert_allclose(counts.mean(), rate, rtol=1e-9)
    np.testing.assert_allclose(waits.mean(), 1 / rate, rtol=1e-7)
    assert pms.simulate(counts, random_seed=0).shape == (3,)
    np.testing.assert_allclose(pms.simulate(waits, size=(4000, 3), random_seed=0).mean(axis=0), 1 / rate, rtol=0.07)
    with pytest.raises(ValueError, match="size must end in 3"):
        pms.simulate(counts, size=5)


@pytest.mark.parametrize("support", [pms.Integers(), pms.Interval(0), pms.Reals()])
def test_a_density_without_a_finite_total_is_refused(support):
    with pytest.raises(ValueError, match="no distribution"):
        pms.simulate(pms.Density(lambda y: 0.1 * y, support=support))


def test_a_small_box_is_drawn_exactly():
    field, states = np.array([0.5, -1.0, 0.2]), np.array(list(product([0, 1], repeat=3)))
    density = pms.Density(lambda y, h: y @ h + y[:, 0] * y[:, 1], field, support=pms.Integers(0, 1))
    found = np.bincount(pms.simulate(density, size=20_000, random_seed=0) @ [4, 2, 1])
    assert stats.chisquare(found, 20_000 * special.softmax(states @ field + states[:, 0] * states[:, 1])).pvalue > 1e-3


@pytest.mark.slow
def test_chains_say_that_they_are_approximate_and_match_a_brute_force_sum():
    grid = np.array(list(product(range(60), repeat=2)))
    mass = special.softmax(
        grid @ [0.3, 0.8] - special.gammaln(grid + 1) @ [0.7, 1.2] + 0.6 * np.sqrt(grid.prod(axis=1))
    )
    with finds("approximate"):
        draws = pms.simulate(pms.CountGraph([0.3, 0.8], [0.7, 1.2], [[0, 0.6], [0, 0]]), size=4000, random_seed=0)
    for found, exact in ((draws[:, 0], grid[:, 0]), (draws[:, 1], grid[:, 1]), (draws.prod(axis=1), grid.prod(axis=1))):
        assert abs(found.mean() - mass @ exact) < 4 * stats.sem(found)


def test_continuous_chains_find_the_scale():
    density = pms.Density(lambda y: -(y * [1e-3, 10.0]).sum(axis=1), support=pms.Interval(0), dimension=2)
    with pytest.warns(pms.ApproximationWarning):
        draws = pms.simulate(density, size=2000, random_seed=0)
    assert stats.kstest(draws * [1e-3, 10], "expon").pvalue.min() > 1e-3


def test_symbolic_parameters_are_refused():
    with pm.Model(), pytest.raises(ValueError, match="numeric parameters"):
        pms.simulate(pms.CMP(pm.Normal("b"), 1))


def test_rows_may_differ_in_which_bounds_they_have():
    lower, upper = np.array([-np.inf, 0.5, -np.inf, -1]), np.array([np.inf, np.inf, -0.5, 2])
    density = pms.Density(lambda y: -(y**2) / 2, support=pms.Interval(lower, upper))
    exact, y = stats.truncnorm(lower, upper), np.array([0.3, 1, -1, 0])
    np.testing.assert_allclose(density.mean(), exact.mean(), atol=1e-8)
    np.testing.assert_allclose(density.cdf(y), exact.cdf(y), atol=1e-8)
