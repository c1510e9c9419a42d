"""Each built-in density's shortcuts give the loss of its plain formula."""

import numpy as np
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from tests.support import value

RNG = np.random.default_rng(0)
COUNTS, REALS, MEANS = RNG.integers(1, 30, (40, 3)), RNG.uniform(0.1, 3, (40, 3)), RNG.normal(size=(40, 3))
TAU, NU = np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]]), np.array([0.5, 1, 2])
TAUS = TAU * REALS[:, :1, None]


def graph_logp(y):
    pairs = sum(TAU[j, k] * pt.sqrt(y[:, j] * y[:, k]) for j, k in [(0, 1), (0, 2), (1, 2)])
    return (y * MEANS - NU * pt.gammaln(y + 1)).sum(axis=1) + pairs


CASES = {
    "cmp": (
        pms.CMP(MEANS[:, 0], REALS[:, 0], 1, 31),
        lambda y: y * MEANS[:, 0] - REALS[:, 0] * pt.gammaln(y + 1),
        COUNTS[:, 0],
    ),
    "weighted cmp": (
        pms.Weighted(pms.CMP(0.5, 1, 1), pt.log),
        lambda y: y / 2 - pt.gammaln(y + 1) + pt.log(y),
        COUNTS[:, 0],
    ),
    "graph": (pms.CountGraph(MEANS, NU, TAU), graph_logp, COUNTS - 1),
    "normal": (pms.TruncatedNormal(MEANS[:, 0], 2, 0, 4), lambda y: -((y - MEANS[:, 0]) ** 2) / 8, REALS[:, 0]),
    "weighted normal": (
        pms.Weighted(pms.TruncatedNormal(1, 2), pt.log1p),
        lambda y: pt.log1p(y) - (y - 1) ** 2 / 8,
        REALS[:, 0],
    ),
    "mv": (
        pms.TruncatedMvNormal(MEANS, TAU, [0, None, 0], 5),
        lambda y: -((y - MEANS) @ TAU * (y - MEANS)).sum(axis=1) / 2,
        REALS,
    ),
    "mv by row": (
        pms.TruncatedMvNormal(0, TAUS),
        lambda y: -(y[:, :, None] * TAUS * y[:, None]).sum(axis=(1, 2)) / 2,
        REALS,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("variant", [False, True])
def test_a_built_in_density_has_the_loss_of_its_formula(name, variant):
    density, logp, y = CASES[name]
    other = pms.DiscreteLoss("log", (1, 3, 16)) if density.support.discrete else pms.ContinuousLoss("bounded", 0.5)
    losses = [
        pms.pointwise_loss(d, y, other if variant else None)
        for d in (density, pms.Density(logp, support=density.support))
    ]
    np.testing.assert_allclose(*map(value, losses), rtol=1e-9, atol=1e-11)
    response = pt.constant(y.astype(float))
    np.testing.assert_allclose(value(density.logp(response)), value(logp(response)))


def test_densities_cannot_be_changed():
    with pytest.raises(AttributeError):
        pms.CMP(0, 1).params = ()
