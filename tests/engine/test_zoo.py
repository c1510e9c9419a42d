"""Ordinary PyMC models, fitted and sampled, against answers found without the package.

The response is Gaussian with a known sd, for which the loss is twice minus the log likelihood. So at a learning
rate of one half each model has a twin with an ordinary likelihood, whose mode, curvature and posterior it must have.
"""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode
from scipy import optimize

import pymc_scorematch as pms
from tests.support import QUICK, UNCOMPILED

ROWS = 400
RNG = np.random.default_rng(0)
X, NOISE, AREA = np.linspace(-2, 2, ROWS), RNG.standard_normal(ROWS), np.arange(ROWS) // 50
NOISE = (NOISE - NOISE.mean()) / NOISE.std()
COLUMNS = RNG.standard_normal((ROWS, 4))


def hsgp():
    scale = pm.LogNormal("length", 0, 0.2)
    return pm.gp.HSGP(m=[6], c=1.6, cov_func=pm.gp.cov.ExpQuad(1, ls=scale)).prior("f", X=X[:, None])


def random_walk():
    return pm.GaussianRandomWalk("walk", sigma=0.5, init_dist=pm.Normal.dist(0, 2), shape=8)[AREA]


def car():
    return pm.CAR("field", mu=np.zeros(8), W=np.eye(8, k=1) + np.eye(8, k=-1), alpha=0.8, tau=1.0)[AREA]


def horseshoe():
    local = pm.HalfStudentT("local", 3, 0.5, shape=4)
    return COLUMNS @ pm.Deterministic("beta", local * pm.Normal("z", shape=4))


def ordered():
    transform = pm.distributions.transforms.ordered
    return pm.Normal("levels", 0, 2, shape=2, transform=transform, initval=[-1, 1])[(X > 0).astype(int)]


def imputed():
    with pytest.warns(pm.exceptions.ImputationWarning):
        x = pm.Normal("x", 0, 1, observed=np.ma.array(X, mask=np.arange(ROWS) % 100 == 50))
    return pm.Normal("b") * x


def nested():
    a = pm.Normal("a")
    with pm.Model("inner"):
        return a + pm.Normal("b") * pm.Data("x", X)


def mixed():
    b = pm.Normal("b")
    pm.Bernoulli("z", logit_p=b * X + pm.Normal("c"), observed=COLUMNS[:, 0] < 0.4 * X)
    return b * X


def loop():
    def step(x, last, memory):
        return x + memory * last

    total = pytensor.scan(step, [X[::50]], [pt.zeros((), "float64")], [pm.Beta("memory", 2, 5)], return_updates=False)
    return pm.Normal("b") * total[AREA]


ZOO = {make.__name__: make for make in (hsgp, random_walk, car, horseshoe, ordered, imputed, nested, mixed, loop)}
# Their priors have no free scale, so the calibrated posterior has a mode.
WITH_A_MODE = ["random_walk", "car", "ordered", "imputed", "nested", "mixed", "loop"]


def build(name, twin=False):
    y = NOISE + (COLUMNS @ [1, 0.5, -0.8, 0.6] if name == "horseshoe" else 0.7 * X)
    with pm.Model() as model:
        mu = ZOO[name]()
        pm.Deterministic("mean", mu[np.array([75, 125, 325])])
        if twin:
            pm.Normal("y", mu, 1, observed=y)
        else:
            pms.score_matching("y", pms.TruncatedNormal(mu, 1, None), observed=y, learning_rate=0.5)
    return model


@cache
def twin(name):
    """Return three rows' means at the twin's mode, and their sds, from PyMC's own log density by differences."""
    model = build(name, twin=True)
    point, graphs = model.initial_point(), [model.logp(jacobian=False), *model.replace_rvs_by_values([model["mean"]])]
    outputs, vector = pm.pytensorf.join_nonshared_inputs(point, graphs, model.value_vars)
    function = pytensor.function([vector], outputs, mode=Mode("py", "fast_compile").including("stabilize"))
    start = np.concatenate([value.ravel() for value in point.values()]) + 0.1
    mode = optimize.minimize(lambda q: -function(q)[0], start, method="BFGS", options={"gtol": 1e-3}).x
    steps = 1e-4 * np.eye(len(mode))
    single = np.array([function(mode + step)[0] for step in steps])
    double = np.array([[function(mode + a + b)[0] for a in steps] for b in steps])
    curvature = (single + single[:, None] - double - function(mode)[0]) / 1e-8
    slopes = np.array([function(mode + step)[1] - function(mode - step)[1] for step in steps]) / 2e-4
    return function(mode)[1], np.sqrt(np.diag(slopes.T @ np.linalg.solve(curvature, slopes)))


@pytest.mark.filterwarnings("ignore:The data cannot show the sampling error of x_unobserved")
@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow
def test_the_mode_is_that_of_the_twin(name):
    mean, sd = twin(name)
    assert (np.abs(pms.fit_map(build(name), calibration=None).params["mean"] - mean) < 0.01 * sd).all()


@pytest.mark.parametrize("name", WITH_A_MODE)
@pytest.mark.slow
def test_the_calibrated_fit_has_the_spread_of_the_twin(name):
    (mean, sd), fit = twin(name), pms.fit_map(build(name))
    assert (np.abs(fit.params["mean"] - mean) < 0.2 * sd).all()
    # An area's sandwich rests on its own 50 residuals, whose sd is known to 10%.
    np.testing.assert_allclose(fit.se["mean"], sd, rtol=0.25)


# The others have effects, or a transform, and are left to NUTS.
BY_INDEPENDENCE = {"nested", "mixed"}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ZOO if name not in ("loop", "car")])
def test_the_posterior_is_that_of_the_twin(name):
    mean, sd = twin(name)
    options = UNCOMPILED if name in BY_INDEPENDENCE else QUICK
    draws = pms.sample(400, model=build(name), **options | {"chains": 1}).posterior["mean"][0]
    assert (np.abs(draws.mean("draw") - mean) < 0.5 * sd).all()
    np.testing.assert_allclose(draws.std("draw"), sd, rtol=0.35)
