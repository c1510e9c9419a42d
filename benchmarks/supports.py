"""The loss on moves against exact maximum likelihood on each support, and its time and memory on many rows."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special, stats

import pymc_scorematch as pms
from benchmarks import harness
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.fitting.estimate import estimate

ROWS = 500
X = np.random.default_rng(harness.SEED).standard_normal(ROWS)
RANKINGS = np.array(list(permutations(range(5))), dtype=float)


@dataclass(frozen=True)
class Setting:
    """`logp(m, y, theta)` is written in the library m, NumPy or PyTensor. `log_total` is its exact normaliser."""

    logp: Callable
    support: pms.Support
    truth: list[float]
    draw: Callable
    log_total: Callable


class Rankings(pms.Support):
    discrete = True
    diameter = 1

    def contains(self, y):
        return pt.eq((2**y).sum(axis=1), 31)

    def moves(self, y, size):
        for first, second in combinations(range(5), 2):
            order = np.arange(5)
            order[[first, second]] = second, first
            yield pms.Move(y[:, order])


def gauss_legendre(*sides, count=40):
    """Return the nodes and weights of a product rule on a rectangle."""
    points, weights = np.polynomial.legendre.leggauss(count)
    axes = np.meshgrid(*(low + (high - low) * (points + 1) / 2 for low, high in sides))
    return np.reshape(axes, (2, -1)).T, np.outer(weights, weights).ravel() * np.prod(np.diff(sides)) / 4


def by_quadrature(logp, support, truth, nodes, weights, uniform):
    """Return a setting whose normaliser is a quadrature, and whose draws are by rejection from a uniform."""
    ceiling = logp(np, nodes, np.array(truth)).max() + 0.2

    def draw(rng):
        kept = []
        while sum(map(len, kept)) < ROWS:
            y = uniform(rng, 4000)
            kept.append(y[logp(np, y, np.array(truth)) > ceiling + np.log(rng.random(len(y)))])
        return np.concatenate(kept)[:ROWS]

    return Setting(logp, support, truth, draw, lambda theta: np.log(weights @ np.exp(logp(np, nodes, theta))))


def von_mises():
    return Setting(
        lambda m, y, t: t[2] * m.cos(y - t[0] - t[1] * X),
        pms.Circle(),
        [1, 0.5, 2],
        lambda rng: rng.vonmises(1 + 0.5 * X, 2),
        lambda t: np.log(special.i0(t[2])),
    )


def torus():
    def logp(m, y, t):
        first, second = y[:, 0] - t[0], y[:, 1] - t[1]
        return t[2] * m.cos(first) + t[3] * m.cos(second) + t[4] * m.sin(first) * m.sin(second)

    rule = gauss_legendre((-np.pi, np.pi), (-np.pi, np.pi))
    uniform = lambda rng, count: rng.uniform(-np.pi, np.pi, (count, 2))  # noqa: E731
    return by_quadrature(logp, pms.Circle(), [0.5, -0.5, 2, 1.5, 1], *rule, uniform)


def fisher(kappa):
    mean = np.array([1, 2, 2]) / 3

    def log_total(eta):
        length = np.linalg.norm(eta)
        return length + np.log(-np.expm1(-2 * length) / length)

    draw = lambda rng: stats.vonmises_fisher(mean, kappa).rvs(ROWS, random_state=rng)  # noqa: E731
    return Setting(lambda m, y, eta: y @ eta, pms.Sphere(), list(kappa * mean), draw, log_total)


def on_sphere(height, angle):
    return np.column_stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])


def bingham():
    def logp(m, y, t):
        a, b, c = y[:, 0], y[:, 1], y[:, 2]
        return t[0] * a * a + t[1] * b * b + t[2] * a * b + t[3] * a * c + t[4] * b * c

    def uniform(rng, count):
        return on_sphere(rng.uniform(-1, 1, count), rng.uniform(0, 2 * np.pi, count))

    nodes, weights = gauss_legendre((-1, 1), (0, 2 * np.pi))
    return by_quadrature(logp, pms.Sphere(), [5, 2, 1, 0, -1], on_sphere(*nodes.T), weights, uniform)


def dirichlet(intercepts, slopes):
    truth = [*np.log(intercepts), *slopes]

    def alpha(m, t):
        return m.exp(t[:3] + X[:, None] * t[3:])

    def draw(rng):
        parts = rng.gamma(alpha(np, np.array(truth)))
        return parts / parts.sum(axis=1, keepdims=True)

    def log_total(t):
        return special.gammaln(alpha(np, t)).sum(axis=1) - special.gammaln(alpha(np, t).sum(axis=1))

    return Setting(lambda m, y, t: ((alpha(m, t) - 1) * m.log(y)).sum(axis=1), pms.Simplex(), truth, draw, log_total)


def gaussian_in(contains, nodes, weights):
    def logp(m, y, t):
        return -((y[:, 0] - t[0]) ** 2 + (y[:, 1] - t[1]) ** 2) / (2 * t[2] ** 2)

    def uniform(rng, count):
        y = rng.uniform(-1, 1, (count, 2))
        return y[contains(y)]

    return by_quadrature(logp, pms.Region(contains), [0.2, -0.1, 0.5], nodes, weights, uniform)


def disc():
    nodes, weights = gauss_legendre((0, 1), (0, 2 * np.pi), count=24)
    radius, angle = nodes.T
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return gaussian_in(lambda y: (y**2).sum(axis=1) < 1, points, weights * radius)


def polygon():
    rules = gauss_legendre((-1, 1), (-1, 0), count=24), gauss_legendre((-1, 0), (0, 1), count=24)
    rule = map(np.concatenate, zip(*rules, strict=True))
    return gaussian_in(lambda y: (abs(y) < 1).all(axis=1) & (y < 0).any(axis=1), *rule)


def errors(shape, noise):
    return Setting(
        lambda m, y, t: shape(m, (y - t[0] - t[1] * X) / t[2]),
        pms.Reals(),
        [1, 0.5, 1],
        lambda rng: 1 + 0.5 * X + noise(rng, size=ROWS),
        lambda t: np.log(t[2]),
    )


def mallows():
    def logp(m, y, t):
        first, second = np.triu_indices(5, 1)
        return -t[0] * (y[:, first] > y[:, second]).sum(axis=1)

    draw = lambda rng: rng.choice(RANKINGS, ROWS, p=special.softmax(logp(np, RANKINGS, [0.5])))  # noqa: E731
    return Setting(logp, Rankings(), [0.5], draw, lambda t: special.logsumexp(logp(np, RANKINGS, t)))


def mixed():
    def logp(m, y, t):
        return t[0] * y[:, 0] + (t[1] + t[2] * y[:, 0]) * y[:, 1] - t[3] * y[:, 1] ** 2 / 2

    def draw(rng):
        binary = rng.random(ROWS) < 0.5
        return np.column_stack([binary, rng.normal(binary)])

    def log_total(t):
        return np.logaddexp(t[1] ** 2 / (2 * t[3]), t[0] + (t[1] + t[2]) ** 2 / (2 * t[3])) - np.log(t[3]) / 2

    return Setting(logp, pms.Columns(pms.Integers(0, 1), pms.Reals()), [-0.5, 0, 1, 1], draw, log_total)


SETTINGS = {
    "Von Mises regression": von_mises,
    "Bivariate von Mises": torus,
    "Von Mises-Fisher, concentration 1": partial(fisher, 1),
    "Von Mises-Fisher, concentration 10": partial(fisher, 10),
    "Von Mises-Fisher, concentration 1,000": partial(fisher, 1000),
    "Bingham": bingham,
    "Dirichlet regression, alpha near 2, 3 and 5": partial(dirichlet, [2, 3, 5], [0.3, 0, -0.3]),
    "Dirichlet regression, alpha near 0.3, 0.5 and 0.8": partial(dirichlet, [0.3, 0.5, 0.8], [0.3, 0, -0.3]),
    "Gaussian in a disc": disc,
    "Gaussian in an L-shaped polygon": polygon,
    "Laplace errors": partial(errors, lambda m, z: -abs(z), np.random.Generator.laplace),
    "Cauchy errors": partial(errors, lambda m, z: -m.log1p(z**2), np.random.Generator.standard_cauchy),
    "Mallows rankings of 5 items": mallows,
    "A binary beside a continuous response": mixed,
}
# The slower settings, by their first word, get fewer than 1,000 data sets.
FEWER = {"Bivariate": 500, "Dirichlet": 400, "Gaussian": 400, "Laplace": 400}


@cache
def prepared(name):
    """Return a setting, its problem with the moves of a pilot data set, and the pilot's estimate."""
    setting = SETTINGS[name]()
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=len(setting.truth))
        density = pms.Density(partial(setting.logp, pt), theta, support=setting.support)
        pms.score_matching("y", density, observed=setting.draw(np.random.default_rng(harness.SEED + 1)), loss="moves")
    problem = ModelProblem(model, {"theta": setting.truth})
    return setting, problem, estimate(problem, Settings(use_prior=False))


def replicate(name, seed):
    """Return the estimate on moves, its standard errors, and the maximum likelihood estimate."""
    setting, problem, pilot = prepared(name)
    y = setting.draw(np.random.default_rng(seed))
    try:
        found = estimate(problem.with_terms([replace(problem.terms[0], y=y)]), Settings(use_prior=False), pilot.theta)
    except pms.ConvergenceError:
        return np.full((3, len(setting.truth)), np.nan)

    def deviance(steps):
        theta = setting.truth + pilot.root @ steps
        return np.sum(setting.log_total(theta) - setting.logp(np, y, theta))

    start = np.zeros(len(setting.truth))
    if problem.has_kinks:
        options = {"initial_simplex": np.vstack([start, np.eye(len(start))]), "xatol": 1e-3, "fatol": 1e-5}
        exact = optimize.minimize(deviance, start, method="Nelder-Mead", options=options)
    else:
        exact = optimize.minimize(deviance, start, method="BFGS", tol=1e-3, options={"eps": 1e-5})
    return np.array([found.theta, np.linalg.norm(found.root, axis=1), setting.truth + pilot.root @ exact.x])


def precision(name, results):
    failed = np.isnan(results).any(axis=(1, 2))
    estimates, se, exact = results[~failed].transpose(1, 0, 2)
    truth = prepared(name)[0].truth
    squares = (np.array([estimates, exact]) - truth) ** 2
    ratios = np.sqrt(squares[0].mean(axis=0) / squares[1].mean(axis=0))
    shares = squares / squares.mean(axis=1, keepdims=True)
    error = (ratios * (shares[0] - shares[1]).std(axis=0)).max() / (2 * np.sqrt(len(exact)))
    coverage = 100 * (abs(estimates - truth) < 1.96 * se).mean(axis=0)
    spans = f"{ratios.min():.2f} to {ratios.max():.2f}", f"{coverage.min():.1f} to {coverage.max():.1f}"
    return [name, len(results), spans[0], f"{error:.3f}", spans[1], failed.sum()]


def large_fits(rows):
    """Return functions that build and fit models of 5 parameters, on data that are already drawn."""
    rng = np.random.default_rng(harness.SEED)
    x = np.column_stack([np.ones(rows), rng.standard_normal((rows, 3))])
    counts = pms.simulate(pms.CMP(x @ [1, 0.2, 0.2, 0.1], 1.2), random_seed=rng)
    frame = pd.DataFrame(x[:, 1:], columns=["a", "b", "c"]).assign(y=counts)

    def by_hand(density, y):
        with pm.Model():
            pms.score_matching("y", density(), observed=y, loss="moves")
            pms.fit_map(use_prior=False, progressbar=False)

    def sphere():
        return pms.Density(lambda y, eta: y @ eta, pm.Flat("eta", shape=5), support=pms.Sphere())

    def simplex():
        alpha = pm.HalfFlat("alpha", shape=5)
        return pms.Density(lambda y: ((alpha - 1) * pt.log(y)).sum(axis=1), support=pms.Simplex())

    directions = stats.vonmises_fisher(np.ones(5) / np.sqrt(5), 10).rvs(rows, random_state=rng)
    return {
        "model": partial(by_hand, lambda: pms.CMP(x @ pm.Flat("beta", shape=4), pm.HalfFlat("nu")), counts),
        "formula": lambda: pms.Regression("y ~ a + b + c", frame, "cmp", loss="efficient").fit(progressbar=False),
        "Von Mises-Fisher in 5 dimensions": partial(by_hand, sphere, directions),
        "Dirichlet of 5 parts": partial(by_hand, simplex, rng.dirichlet([2, 3, 5, 4, 3], rows)),
    }


def seconds(fit):
    start = time.process_time()
    fit()
    return time.process_time() - start


def megabytes(fit):
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def cost(rows, repeats):
    fits, half = large_fits(rows), large_fits(rows // 2)
    rounds = [[seconds(fit) for fit in fits.values()] for _ in range(repeats)]
    times = dict(zip(fits, np.min(rounds, axis=0), strict=True))
    return [
        [
            name,
            f"{times[name]:.2f}",
            *(f"{times[name] / times[route]:.1f}" for route in ("model", "formula")),
            *(f"{megabytes(each[name]):.0f}" for each in (half, fits)),
        ]
        for name in list(fits)[2:]
    ]


def main():
    options = harness.study_options(__doc__, ["precision", "cost"])
    if "precision" in options.only:
        with harness.workers(options) as executor:
            rows = []
            for name in SETTINGS:
                count = 2 if options.quick else FEWER.get(name.split()[0], 1000)
                rows.append(
                    precision(name, np.array(harness.replicate(partial(replicate, name), count, executor, name)))
                )
                print(rows[-1], flush=True)
        header = ["Setting", "Data sets", "RMSE ratio", "Monte Carlo error", "Coverage, %", "Failed fits"]
        harness.publish(options, "support-studies.md", "supports precision", harness.table(header, rows))
    if "cost" in options.only:
        header = ["Density", "Seconds", "Over CMP by `fit_map`", "Over CMP by formula", "MB, 50,000 rows", "MB, all"]
        harness.publish(
            options,
            "support-studies.md",
            "supports cost",
            harness.table(header, cost(400, 1) if options.quick else cost(100_000, 3)),
        )


if __name__ == "__main__":
    main()
