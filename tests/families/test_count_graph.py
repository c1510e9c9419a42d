"""The root term of `CountGraph`, and the test that asks for it."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_scorematch as pms
from tests.support import assert_same_fit, finds, value

ROOT_TERM = {"formulas": {"root": "~ 1"}}
pytestmark = pytest.mark.filterwarnings("ignore::pymc_scorematch.BoundaryWarning")


def regression(y, formula="a + b + c ~ 1", **options):
    data = pd.DataFrame(y, columns=list("abc")).assign(g=np.arange(len(y)) % 2)
    return pms.Regression(formula, data, "count_graph", **options)


@pytest.fixture(scope="module")
def extra_zeros():
    rng = np.random.default_rng(0)
    return rng.poisson(4, (2000, 3)) * (rng.random((2000, 3)) > 0.1)


def test_the_root_adds_to_the_density_and_to_its_draws():
    root = np.array([-1.5, 1.0])
    y = np.array([[0.0, 4], [9, 1]])
    plain, rooted = (pms.CountGraph([1.0, 0.2], 1, np.zeros((2, 2)), each) for each in (0, root))
    np.testing.assert_allclose(value(rooted.logp(pt.constant(y)) - plain.logp(pt.constant(y))), np.sqrt(y) @ root)
    counts = np.arange(40)[:, None]
    mass = special.softmax(counts * [1.0, 0.2] - special.gammaln(counts + 1) + np.sqrt(counts) * root, axis=0)
    with pytest.warns(pms.ApproximationWarning):
        draws = pms.simulate(rooted, size=1000, random_seed=0)
    np.testing.assert_allclose(draws.mean(axis=0), (counts * mass).sum(axis=0), atol=0.15)


@pytest.mark.slow
def test_independent_counts_with_extra_zeros_ask_for_a_root_which_removes_their_edges(extra_zeros):
    with finds("no root", naming="a, b, c"):
        plain = regression(extra_zeros).fit()
    assert "do not follow a CMP" in repr(plain)
    assert plain.summary("interaction")["z"].abs().min() > 3
    rooted = regression(extra_zeros, **ROOT_TERM).fit()
    assert rooted.summary("interaction")["z"].abs().max() < 2.5
    assert rooted.params["beta_root"].dims == ("response", "root_coef")


@pytest.mark.slow
def test_counts_of_the_model_itself_bring_no_warning():
    with pytest.warns(pms.ApproximationWarning):
        y = pms.simulate(pms.CountGraph(np.full(3, 0.5), 0.8, 0.3 * np.eye(3, k=1)), size=1500, random_seed=0)
    tripled = regression(y.repeat(3, axis=0), cluster=np.arange(4500) // 3)
    assert_same_fit(regression(y).fit(), tripled.fit())


@pytest.mark.slow
def test_the_fast_fit_with_a_root_equals_that_of_the_model(extra_zeros):
    reg = regression(extra_zeros, "a + b + c ~ g", edges="~ g", formulas={"root": "~ g"})
    assert_same_fit(reg.fit(), pms.fit_map(reg.model, use_prior=False))


def test_items_and_other_formulas_are_turned_away(extra_zeros):
    with pytest.raises(pms.ConvergenceError, match='"ordinal_graph"'):
        regression(extra_zeros > 3).fit()
    with pytest.raises(ValueError, match='"root" of "count_graph"'):
        regression(extra_zeros, formulas={"nu": "~ g"})
