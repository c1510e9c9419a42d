"""A support that is no box, and has no tensors, serves the losses that there are."""

from itertools import permutations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_scorematch as pms
from tests.support import value

RANKINGS = np.array(list(permutations(range(4))), dtype=float)


class Rankings(pms.Support):
    discrete = True
    diameter = 3

    def contains(self, y):
        return pt.eq((2**y).sum(axis=1), 15)

    def moves(self, y, size):
        for first in range(4 - size):
            order = np.arange(4)
            order[[first, first + size]] = first + size, first
            yield pms.Move(y[:, order])


class Disc(pms.Support):
    diameter = 2

    def contains(self, y):
        return (y**2).sum(axis=1) <= 1

    def moves(self, y, size):
        return []

    def edge_distances(self, y):
        return [(np.True_, 1 - (y**2).sum(axis=1, keepdims=True))]


def mallows(y, concentration):
    return -concentration * ((y - np.arange(4)) ** 2).sum(axis=1)


@pytest.mark.parametrize("loss", [None, "paper", "efficient", "robust"])
def test_moves_of_whole_rows_recover_the_truth_from_exact_frequencies(loss):
    mass = np.exp(mallows(RANKINGS, 0.2))
    with pm.Model():
        density = pms.Density(mallows, pm.Flat("concentration"), support=Rankings())
        pms.score_matching("y", density, observed=RANKINGS, weights=np.round(1e9 * mass), loss=loss)
        assert pms.fit_map().summary()["estimate"].item() == pytest.approx(0.2, abs=1e-6)


def test_a_distance_that_reads_every_coordinate_gives_a_valid_weight():
    truth = np.array([0.5, -0.3])
    y = np.random.default_rng(0).normal(truth, 0.5, (5000, 2))
    with pm.Model():
        density = pms.Density(lambda y, mu: -2 * ((y - mu) ** 2).sum(axis=1), pm.Flat("mu", shape=2), support=Disc())
        pms.score_matching("y", density, observed=y[(y**2).sum(axis=1) < 1], loss="paper")
        fit = pms.fit_map()
    table = fit.summary()
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert (table["se"] < 0.03).all()
    assert np.isfinite(pms.bootstrap(fit, 3, kind="rows", random_seed=0, progressbar=False).summary()).all(axis=None)


class Cycle(pms.Support):
    discrete = True

    def __init__(self, length):
        self.length, self.diameter = length, length // 2

    def contains(self, y):
        return (y >= 0) & (y < self.length)

    def moves(self, y, size):
        return [pms.Move((y + step) % self.length) for step in (size, -size)]


def test_a_diameter_that_is_set_on_the_instance_limits_the_moves():
    with pm.Model():
        density = pms.Density(lambda y, a: a * pt.cos(y), pm.Flat("a"), support=Cycle(6))
        pms.score_matching("y", density, observed=np.arange(60) % 6, loss="efficient")
        assert pms.fit_map().losses["y"].steps == (1, 2)


@pytest.mark.parametrize("rule", ["brier", "log"])
def test_far_from_its_seam_a_cycle_has_the_loss_of_the_integers(rule):
    loss, y = pms.DiscreteLoss(rule, (1, 2, 4)), [7.0, 12.0]
    densities = (pms.Density(lambda y: -((y - 9) ** 2) / 20, support=each) for each in (Cycle(24), pms.Integers()))
    np.testing.assert_allclose(*(value(pms.pointwise_loss(density, y, loss)) for density in densities))


def test_rows_outside_are_named():
    with pytest.raises(pms.DataError, match=r"outside its support.*0, 0, 1, 2.*Rankings\(\)"):
        pms.pointwise_loss(pms.Density(mallows, 0.2, support=Rankings()), [[0, 1, 2, 3], [0, 0, 1, 2]])


@pytest.mark.parametrize("concentration", [0.0, 0.2])
def test_draws_have_the_exact_frequencies(concentration):
    density = pms.Density(mallows, concentration, support=Rankings(), dimension=4)
    with pytest.warns(pms.ApproximationWarning):
        draws = pms.simulate(density, size=3000, random_seed=0)
    counts = (draws[:, None] == RANKINGS).all(axis=2).sum(axis=0)
    assert stats.chisquare(counts, 3000 * special.softmax(mallows(RANKINGS, concentration))).pvalue > 0.001


def test_moments_are_refused_without_a_box():
    with pytest.raises(ValueError, match=r"need Reals, Interval or Integers.*Rankings"):
        pms.Density(mallows, 0.2, support=Rankings(), dimension=4).mean()
