"""How often nominal 95% intervals hold the truth.

Calibration runs through the package. The calibrated model is compiled once for nutpie, and each
replicate swaps in its response and its calibration, because compiling takes longer than sampling.
"""

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import pymc as pm
from pymc_scorematch.fitting.minimum import Settings, sandwich
from pymc_scorematch.posterior.calibrated_model import calibrated_model, constants
from pymc_scorematch.posterior.calibration import find_adjustment, theta_reader
from scipy import special, stats

import pymc_scorematch as pms
from benchmarks import harness
from benchmarks.settings import Replicate, covered, normal_design, paper_counts
from pymc_scorematch.calibration.adjustment import Adjustment, adjust
from pymc_scorematch.compat import get_group
from pymc_scorematch.covariance.meat import Clusters
from pymc_scorematch.problems.model import ModelProblem
from pymc_scorematch.problems.problem import Transient


class Scenario(Transient):
    """A model, a way to draw its response, and the truth. Calling it runs one replicate."""

    methods = ("curvature", "magnitude", None)
    names = ("intercept", "slope", "nu")
    reported = ("beta", "nu")
    cluster = None
    replicates = 400

    def effects(self):
        return 0.0

    def padded(self, adjustment):
        return adjustment

    @cached_property
    def model(self):
        with pm.Model() as model:
            beta, nu = pm.Normal("beta", 0, 2.5, shape=self.x.shape[1]), pm.HalfNormal("nu", 2)
            y = pm.Data("response", self.draw(np.random.default_rng(harness.SEED)).astype(float))
            pms.score_matching("y", pms.CMP((self.x * beta).sum(axis=1) + self.effects(), nu), observed=y)
        return model

    @cached_property
    def compiled(self):
        import nutpie

        problem = ModelProblem(self.model)
        start, identity = problem.space.start + 0.1, np.eye(len(problem.space.start))
        # Any curvature calibration gives the graph; its numbers are replaced before each run.
        # nutpie refuses to start where a gradient is exactly zero, hence the 0.1.
        some = Adjustment("curvature", np.ones(1), start, start, identity, identity, identity)
        return nutpie.compile_pymc_model(
            calibrated_model(self.model, problem.space, self.padded(some), {}), jitter_rvs=set()
        )

    def posterior(self, y, adjustment, rng, draws=1000):
        import nutpie

        compiled = self.compiled.with_data(response=y, **constants(self.padded(adjustment)))
        options = {"chains": 1, "cores": 1, "tune": 400, "progress_bar": False, "save_warmup": False}
        return get_group(nutpie.sample(compiled, draws=draws, seed=int(rng.integers(2**31)), **options), "posterior")

    def adjustment(self, problem, settings, y, rng):
        return adjust(problem, sandwich(problem, settings), settings.calibration)

    def __call__(self, seed):
        """Return (method, lower or upper, parameter)."""
        rng = np.random.default_rng(seed)
        y = self.draw(rng).astype(float)
        pm.set_data({"response": y}, model=self.model)
        problem = ModelProblem(self.model)
        settings, intervals = Settings(clusters=Clusters.of(self.cluster, problem)), []
        for method in self.methods:
            posterior = self.posterior(y, self.adjustment(problem, replace(settings, calibration=method), y, rng), rng)
            draws = np.column_stack([posterior[name].to_numpy()[0] for name in self.reported])
            intervals.append(np.quantile(draws, [0.025, 0.975], axis=0))
        return np.array(intervals)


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
        self.truth = pms.Regression("y ~ x", population, weights="w").fit().summary()["estimate"].to_numpy()

    def draw(self, rng):
        return self.law.rvs(random_state=rng)


class Groups(Scenario):
    """30 groups of 20 rows, whose effects are drawn anew in each replicate."""

    methods = ("curvature",)
    names, reported = ("intercept", "slope", "nu", "group sd"), ("beta", "nu", "sd")
    replicates = 300

    def __init__(self, centred):
        self.centred, self.group = centred, np.repeat(np.arange(30), 20)
        self.x, self.truth = normal_design(600), np.array([0.5, 0.3, 0.8, 0.3])

    def effects(self):
        sd = pm.HalfNormal("sd", 1)
        return (pm.Normal("effect", 0, sd, shape=30) if self.centred else sd * pm.Normal("z", shape=30))[self.group]

    def draw(self, rng):
        log_lam = self.x @ self.truth[:2] + rng.normal(0, self.truth[3], 30)[self.group]
        return pms.simulate(pms.CMP(log_lam, self.truth[2]), random_seed=rng)

    def padded(self, adjustment):
        """Write a scalar calibration as a stretch of zero. The 30 groups, the slope and nu make 32 anchors."""
        if adjustment.gain is not None:
            return adjustment
        return replace(adjustment, anchors=np.arange(32), gain=np.zeros((len(adjustment.centre), 32)))

    @cached_property
    def read(self):
        return theta_reader(self.model)

    def adjustment(self, problem, settings, y, rng):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pms.ReliabilityWarning)
            return find_adjustment(
                problem,
                settings,
                lambda trial: self.read(self.posterior(y, trial, rng, 600), 600).mean(axis=(0, 1)),
            )


SCENARIOS = {
    "cmp": Independent,
    "clustered": Clustered,
    "negative-binomial": NegativeBinomial,
    "centred": lambda: Groups(centred=True),
    "non-centred": lambda: Groups(centred=False),
}


def _table(names, truth, columns):
    """Tabulate (replicate, parameter) masks as coverages, with Monte Carlo errors in brackets."""

    def cell(hits):
        return f"{hits.mean():.3f} ({hits.std() / np.sqrt(len(hits)):.3f})"

    rows = [[name, f"{truth[j]:.3f}", *(cell(hits[:, j]) for hits in columns.values())] for j, name in enumerate(names)]
    return harness.table(["Parameter", "Truth", *columns], rows)


def main():
    options = harness.study_options(__doc__, ["sandwich", *SCENARIOS])
    with harness.workers(options) as executor:
        for part in options.only:
            if part == "sandwich":
                source = paper_counts(500)
                results = harness.replicate(Replicate(source, ("paper",)), 8 if options.quick else 1000, executor, part)
                columns = {"Sandwich": covered(np.array(results)[:, 0], source.truth)}
            else:
                source = SCENARIOS[part]()
                ends = np.array(harness.replicate(source, 4 if options.quick else source.replicates, executor, part))
                hits = (ends[:, :, 0] <= source.truth) & (source.truth <= ends[:, :, 1])
                columns = {
                    (method or "uncalibrated").capitalize(): hits[:, i] for i, method in enumerate(source.methods)
                }
            harness.publish(options, "coverage.md", f"coverage {part}", _table(source.names, source.truth, columns))


if __name__ == "__main__":
    main()
