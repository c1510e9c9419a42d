"""A density with a pole, a network of a new node and a loss without steps, each as a contributor would write it."""

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_scorematch as pms
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.networks import NodeGraph
from pymc_scorematch.families import poisson, truncated_normal
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.predictors.networks import NodeFamily
from tests.support import assert_same_fit, finds

COUPLING = np.array([[0, 0.7, -0.4], [0.7, 0, 0], [-0.4, 0, 0]])


class Gamma(BaseDensity):
    signature: ClassVar = {"rate": 0, "shape": 0}

    def __init__(self, rate, shape):
        super().__init__([rate, shape], pms.Interval(0))

    def logp(self, y):
        rate, shape = self.params
        return (shape - 1) * pt.log(y) - rate * y


class PoissonGraph(NodeGraph):
    node = pms.Poisson
    statistic = staticmethod(pt.log1p)


class PoissonGraphFamily(NodeFamily):
    network = PoissonGraph
    margin = poisson.FAMILY


class NormalGraph(NodeGraph):
    node = pms.TruncatedNormal
    statistic = staticmethod(pt.identity)


class NormalGraphFamily(NodeFamily):
    network = NormalGraph
    margin = truncated_normal.FAMILY


@dataclass(frozen=True)
class Stepless(Loss):
    discrete = True

    def _by_coordinate(self, density, y):
        moves = [move for size in (1, 2) for move in density.support.moves(y, size)]
        return sum(move.inside * pt.softplus(density.log_ratio_of(move, y)) for move in moves)


def frame(y):
    return pd.DataFrame(y, columns=list("abc"))


def test_a_declared_family_with_a_pole_gets_the_loss_that_allows_one():
    data = {"y": np.random.default_rng(0).gamma(0.8, 1, 5000)}
    family = pms.Family.built_in(Gamma, {"rate": "log", "shape": "log"})
    regression = pms.Regression("y ~ 1", data, family, loss="efficient")
    fit = regression.fit()
    assert regression.loss == pms.ContinuousLoss("squared")
    assert abs(fit.params["shape"] - 0.8) < 3 * fit.se["shape"]


@pytest.mark.slow
def test_a_network_of_a_new_node_is_fitted_and_drawn_as_its_enumeration_says():
    states = np.array(list(product(range(18), repeat=3)))
    log_mu, s = np.array([0.3, 0.1, 0.9]), np.log1p(states)
    mass = special.softmax(states @ log_mu - special.gammaln(states + 1).sum(1) + (s @ COUPLING * s).sum(1) / 2)
    y = states[np.random.default_rng(0).choice(len(states), 3000, p=mass)]
    regression = pms.Regression("a + b + c ~ 1", frame(y), pms.Family.built_in(several=PoissonGraphFamily))
    fit = regression.fit()
    table = fit.summary()
    assert (abs(table["estimate"] - [*log_mu, 0.7, -0.4, 0]) < 3.5 * table["se"]).all()
    assert_same_fit(fit, pms.fit_map(regression.model.copy(), use_prior=False), ["beta", "interaction"])
    assert list(regression.network(fit)["p_adjusted"] < 0.05) == [True, True, False]
    with finds("approximate"):
        draws = pms.simulate(PoissonGraph(log_mu, interaction=COUPLING), size=3000, random_seed=0)
    assert (abs(draws.mean(axis=0) - mass @ states) < 4 * draws.std(axis=0) / np.sqrt(3000)).all()


def test_normal_nodes_give_the_gaussian_network():
    y = np.random.default_rng(0).multivariate_normal(np.zeros(3), np.linalg.inv(2 * np.eye(3) - COUPLING), 500)
    family = pms.Family.built_in(several=NormalGraphFamily)
    fit = pms.Regression("a + b + c ~ 1", frame(y), family, lower=None).fit()
    precision = np.linalg.inv(np.cov(y.T, ddof=0))
    np.testing.assert_allclose(fit.params["interaction"], -precision[np.triu_indices(3, 1)], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["ordinal_graph", "count_graph"])
def test_a_loss_without_steps_serves_a_network(family):
    data = frame(np.random.default_rng(0).poisson(1.5, (300, 3)).clip(0, 4))
    fits = (
        pms.Regression("a + b + c ~ 1", data, family, loss=loss)
        for loss in (Stepless(), pms.DiscreteLoss("log", (1, 2)))
    )
    assert_same_fit(*(regression.fit() for regression in fits))


def test_missing_items_ask_for_the_steps():
    data = frame(np.random.default_rng(0).integers(0, 2, (50, 3))).mask(np.eye(50, 3, dtype=bool))
    with pytest.raises(ValueError, match="declares its steps"):
        pms.Regression("a + b + c ~ 1", data, "ordinal_graph", missing="integrate", loss=Stepless())
