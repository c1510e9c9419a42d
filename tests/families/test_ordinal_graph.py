"""`OrdinalGraph` against its formula written as a loop, and its draws against the enumerated probabilities."""

from functools import partial
from itertools import combinations, product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_scorematch as pms
from benchmarks.network_settings import Network
from pymc_scorematch.families.ordinal_graph import GibbsChains
from pymc_scorematch.laws.markov import MarkovLaw
from tests.support import finds, value


def by_loop(threshold, interaction, levels):
    own = sum(threshold[j, level] for j, level in enumerate(levels))
    return own + sum(interaction[j, k] * levels[j] * levels[k] for j, k in combinations(range(len(levels)), 2))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 5), min_size=2, max_size=4), st.booleans(), st.booleans())
def test_the_loss_compares_each_row_with_its_neighbours(sizes, own_thresholds, own_interactions):
    rng, d, rows = np.random.default_rng(sum(sizes)), len(sizes), 4
    threshold = rng.normal(size=(rows,) * own_thresholds + (d, max(sizes)))
    interaction = rng.normal(size=(rows,) * own_interactions + (d, d))
    levels, lower = rng.integers(sizes, size=(rows, d)), rng.integers(-3, 3, d)
    density = pms.OrdinalGraph(threshold, interaction, lower, lower + sizes - 1)
    logp, loss = np.zeros(rows), np.zeros(rows)
    for i, row in enumerate(levels):
        params = threshold[i] if own_thresholds else threshold, interaction[i] if own_interactions else interaction
        logp[i] = by_loop(*params, row)
        for j, step in product(range(d), (-2, -1, 1, 2)):
            if 0 <= row[j] + step < sizes[j]:
                loss[i] += np.logaddexp(0, by_loop(*params, row + step * (np.arange(d) == j)) - logp[i])
    y = pt.constant(1.0 * (levels + lower))
    found = value([density.logp(y), pms.DiscreteLoss("log", (1, 2)).pointwise(density, y)])
    np.testing.assert_allclose(found, [logp, loss], atol=1e-10)


@pytest.mark.parametrize("gibbs", [False, True])
def test_each_row_is_drawn_from_its_own_law(gibbs):
    rng, lower = np.random.default_rng(0), np.array([1, -1, 0])
    threshold, interaction = rng.normal(0, 0.4, (2, 3, 4)), rng.normal(0, 0.2, (2, 3, 3))
    threshold[:, 0, 2:] = threshold[:, 1, 1] = -np.inf
    interaction = (interaction + interaction.transpose(0, 2, 1)) * (1 - np.eye(3))
    chains = MarkovLaw(partial(GibbsChains, threshold, interaction, lower), (2, 3))
    law = chains if gibbs else pms.OrdinalGraph(threshold, interaction, lower).law()
    draws = law.stream(rng, 6000) - lower
    for row in range(2):
        mass = special.softmax([by_loop(threshold[row], interaction[row], s) for s in product(range(4), repeat=3)])
        seen = np.bincount((draws[:, row] @ [16, 4, 1]).astype(int), minlength=64)
        assert not seen[mass == 0].any()
        assert stats.chisquare(seen[mass > 0], 6000 * mass[mass > 0]).pvalue > 1e-3


def test_many_states_are_drawn_by_chains_that_say_so():
    chain = 1.2 * np.eye(17, k=1)
    threshold = np.outer(-(chain + chain.T).sum(axis=1) / 2, [0, 1])
    with pytest.warns(pms.ApproximationWarning):
        y = pms.simulate(pms.OrdinalGraph(threshold, chain), size=400, random_seed=0)
    # In a symmetric chain, neighbours agree independently of each other, with log odds half the interaction.
    assert stats.binomtest((np.diff(y) == 0).sum(), 400 * 16, special.expit(0.6)).pvalue > 1e-3


@pytest.mark.slow
def test_chains_that_stay_in_their_mode_are_reported():
    law = pms.OrdinalGraph(np.tile([0, -16.0], (17, 1)), np.full((17, 17), 2.0)).law()
    with finds("not mixed"):
        law.draw(np.random.default_rng(0), (100,))


@pytest.mark.slow
def test_a_hand_written_model_equals_the_family():
    network = Network(3, 3)
    data = network.draw(400, np.random.default_rng(0))
    with pm.Model(coords={"item": range(3), "level": range(2)}):
        threshold = pt.concatenate([np.zeros((3, 1)), pm.Flat("threshold", dims=("item", "level"))], axis=1)
        interaction = pm.Flat("interaction", shape=3)[np.array([[0, 0, 1], [0, 0, 2], [0, 0, 0]])]
        density = pms.OrdinalGraph(threshold, interaction, lower=1)
        pms.score_matching("y", density, observed=data[network.names] + 1, loss="efficient")
        own = pms.fit_map().summary()
    family = pms.Regression(network.formula, data, "ordinal_graph").fit().summary()
    np.testing.assert_allclose(own[["estimate", "se"]], family[["estimate", "se"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(3), np.zeros((3, 3))), "column for the lowest"),
        ((np.zeros((3, 2)), np.zeros(3)), r"\(d, d\) matrix"),
        ((np.zeros((3, 2)), np.zeros((3, 2))), "square"),
        ((np.zeros((3, 2)), np.zeros((4, 4))), "same rows and items"),
        ((np.zeros((5, 3, 2)), np.zeros((6, 3, 3))), "same rows and items"),
        ((np.zeros((3, 2)), np.zeros((3, 3)), [0, 1]), "each of the 3 items"),
        ((np.zeros((3, 2)), np.zeros((3, 3)), 0, 2), "too few"),
        ((np.full((3, 2), np.nan), np.zeros((3, 3))), "no distribution"),
    ],
)
def test_parameters_that_describe_no_network_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pms.simulate(pms.OrdinalGraph(*arguments))
