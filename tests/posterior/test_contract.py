"""The quick part of the posterior's contract. `python -m benchmarks.contract` runs it for every kind of model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_scorematch as pms
from benchmarks.contract import LIMIT, Contract, dependence, holds
from tests.support import QUICK, counts, finds


@pytest.fixture(scope="module")
def by_hand():
    return Contract("By hand", 250, tune=200, chains=2)


@pytest.mark.slow
@pytest.mark.parametrize(("cores", "route"), [(2, "NUTS"), (None, "independence"), (None, "nutpie")])
def test_the_contract_holds_for_each_sampler(by_hand, cores, route):
    assert holds(figures := by_hand.measure(cores, route)), figures


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_scorematch.BoundaryWarning")
@pytest.mark.parametrize("name", ["Near a bound", "pymc.dims"])
def test_the_contract_holds_for_the_hardest_kinds(name):
    contract = Contract(name, 150, tune=200, chains=2)
    for route in ("NUTS", "independence"):
        assert holds(figures := contract.measure(1, route)), (route, figures)


def test_chains_that_share_their_noise_break_the_contract():
    noise = np.random.default_rng(0).normal(size=(1, 4, 300))
    assert dependence(noise) < LIMIT < dependence(noise + noise[:, :1])


@pytest.mark.slow
def test_chains_in_two_modes_are_seen_by_r_hat():
    x, y = counts(beta=(0.5, 0.49), nu=1)
    with pm.Model(), finds("posterior sd"):
        pms.score_matching("y", pms.Poisson(0.5 + pm.Normal("root", 0, 2.5) ** 2 * x[:, 1]), observed=y)
        idata = pms.sample(100, initvals=[{"root": 0.7}, {"root": -0.7}], **QUICK)
    assert float(az.rhat(idata)["root"]) > 1.3
