"""How often nominal 95% intervals hold the truth."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_scorematch as pms
from benchmarks import harness
from benchmarks.jax_chain import TUNING, JaxChain, unstretched
from benchmarks.settings import Replicate, covered, normal_design, paper_counts
from pymc_scorematch.calibration.adjustment import adjust
from pymc_scorematch.calibration.calibrate import first_pilot
from pymc_scorematch.calibration.calibrated_model import Calibration
from pymc_scorematch.calibration.pilot import ROUND, Rounds
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.effects.roles import Structure
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.optimiser.search import sandwich
from pymc_scorematch.symbolic.derivatives import Transient

LEVELS = [0.025, 0.5, 0.975]


class Scenario(Transient):
    """A model, a way to draw its response, and the truth. Calling it runs one replicate."""

    methods = ("curvature", "magnitude", None)
    names = ("intercept", "slope", "nu")
    cluster = loss = None
    replicates = 400

    def effects(self):
        return 0.0

    @cached_property
    def model(self):
        with pm.Model() as model:
            beta, nu = pm.Normal("beta", 0, 2.5, shape=self.x.shape[1]), pm.HalfNormal("nu", 2)
            y = pm.Data("response", self.draw(np.random.default_rng(harness.SEED)).astype(float))
            pms.score_matching("y", pms.CMP(self.x @ beta + self.effects(), nu), observed=y, loss=self.loss)
        return model

    @cached_property
    def chains(self):
        return []

    def chain(self, calibration, y, rng):
        self.chains.extend([] if self.chains else [JaxChain(self.model, calibration)])
        self.chains[0].restart(calibration, y, rng)
        return self.chains[0]

    def posteriors(self, y, rng):
        problem = ModelProblem(self.model)
        found = sandwich(problem, Settings(units=Units.of(self.cluster, problem)))
        for method in self.methods:
            chain = self.chain(Calibration.of(self.model, problem, adjust(problem, found, method), {}), y, rng)
            yield chain.advance(TUNING + 990)[TUNING:]

    def __call__(self, seed):
        """Return (method, quantile, parameter)."""
        rng = np.random.default_rng(seed)
        pm.set_data({"response": (y := self.draw(rng).astype(float))}, model=self.model)
        return [np.quantile(draws[:, : len(self.truth)], LEVELS, axis=0) for draws in self.posteriors(y, rng)]


class Independent(Scenario):
    def __init__(self):
        self.setting = paper_counts(500)
        self.x, self.truth, self.names = self.setting.x, self.setting.truth, self.setting.names

    def draw(self, rng):
        return self.setting.draw(rng)


class Clustered(Scenario):
    """100 clusters of 5 CMP counts, joined by a Gaussian copula, with a covariate that is constant in each."""

    def __init__(self):
        self.cluster, self.truth = np.repeat(np.arange(100), 5), np.array([0.5, 0.3, 0.8])
        self.x = normal_design(100)[self.cluster]

    def draw(self, rng):
        latent = (rng.standard_normal(100)[self.cluster] + rng.standard_normal(500)) / np.sqrt(2)
        cdf = pms.CMP(self.x @ self.truth[:-1], self.truth[-1]).cdf(np.arange(80)[:, None])
        return (cdf < special.ndtr(latent)).sum(axis=0)


class NegativeBinomial(Scenario):
    """The truth is the minimum of the expected loss: a fit to every count, weighted by its probability."""

    def __init__(self):
        self.x = normal_design(500)
        self.law = stats.nbinom(4, 4 / (4 + np.exp(self.x @ [0.8, 0.3])))
        y = np.arange(80)[:, None] + np.zeros(500)
        population = {"y": y.ravel(), "x": np.tile(self.x[:, 1], 80), "w": self.law.pmf(y).ravel()}
        fit = pms.Regression("y ~ x", population, weights="w", weight_type="frequency").fit()
        self.truth = fit.summary()["estimate"].to_numpy()

    def draw(self, rng):
        return self.law.rvs(random_state=rng)


class Groups(Scenario):
    """Groups of given sizes, whose effects are drawn anew in each replicate."""

    names = ("intercept", "slope", "nu", "group sd")
    loss, replicates = "efficient", 250

    def __init__(self, sizes, centred):
        self.centred, self.count, self.group = centred, len(sizes), np.repeat(np.arange(len(sizes)), sizes)
        self.x, self.truth = normal_design(len(self.group)), np.array([0.5, 0.3, 0.8, 0.5])

    def effects(self):
        sd = pm.HalfNormal("sd", 1)
        effects = pm.Normal("effect", 0, sd if self.centred else 1, shape=self.count)
        return (effects if self.centred else sd * effects)[self.group]

    def draw(self, rng):
        log_lam = self.x @ self.truth[:2] + rng.normal(0, self.truth[3], self.count)[self.group]
        return pms.simulate(pms.CMP(log_lam, self.truth[2]), random_seed=rng)

    def posteriors(self, y, rng):
        structure, settings = Structure(ModelProblem(self.model)), Settings()
        pooling, first = first_pilot(self.model, structure, replace(settings, roles=structure.roles(settings)))
        first = replace(first, adjustment=unstretched(first.adjustment, pooling.roles.shared))
        chain, rounds = self.chain(first, y, rng), Rounds(pooling)
        chain.advance(ROUND)
        while not rounds.are_over:
            chain.use(rounds.add(chain.advance(ROUND)))
        chain.use(rounds.result())
        yield chain.advance(750)


SCENARIOS = {"cmp": Independent, "clustered": Clustered, "negative-binomial": NegativeBinomial}
SIZES = {"200 of 3": [3] * 200, "30 of 20": [20] * 30, "160 of 1 to 12": [1, 1, 1, 2, 3, 4, 6, 12] * 20}
GROUPS = {
    **{f"{name}, centred": Groups(sizes, True) for name, sizes in SIZES.items()},
    **{f"{name}, non-centred": Groups(sizes, False) for name, sizes in SIZES.items()},
}


def _cell(hits):
    return f"{hits.mean():.3f} ({hits.std() / np.sqrt(len(hits)):.3f})"


def _run(source, name, options, executor):
    """Return which intervals hold the truth, and the posterior medians, as (method, replicate, parameter)."""
    found = harness.replicate(source, 3 if options.quick else source.replicates, executor, name)
    lower, median, upper = np.transpose(found, (2, 1, 0, 3))
    return (lower <= source.truth) & (source.truth <= upper), median


def _groups(options, executor):
    rows = []
    for name, source in GROUPS.items():
        (hits,), (medians,) = _run(source, name, options, executor)
        rows.append([name, len(hits), *map(_cell, hits.T), *(f"{m:.3f}" for m in medians.mean(axis=0)[2:])])
        print(*rows[-1], sep=" | ", flush=True)
    return harness.table(["Groups", "Replicates", *Groups.names, "Mean nu", "Mean sd"], rows)


def _single(part, options, executor):
    if part == "sandwich":
        source = paper_counts(500)
        results = harness.replicate(Replicate(source, ("paper",)), 8 if options.quick else 1000, executor, part)
        columns = {"Sandwich": covered(np.array(results)[:, 0], source.truth)}
    else:
        hits = _run(source := SCENARIOS[part](), part, options, executor)[0]
        columns = {(method or "uncalibrated").capitalize(): h for method, h in zip(source.methods, hits, strict=True)}
    rows = [
        [n, f"{source.truth[j]:.3f}", *(_cell(h[:, j]) for h in columns.values())] for j, n in enumerate(source.names)
    ]
    return harness.table(["Parameter", "Truth", *columns], rows)


def main():
    options = harness.study_options(__doc__, ["sandwich", *SCENARIOS, "groups"])
    with harness.workers(options) as executor:
        for part in options.only:
            text = _groups(options, executor) if part == "groups" else _single(part, options, executor)
            harness.publish(options, "coverage.md", f"coverage {part}", text)


if __name__ == "__main__":
    main()
