"""How often nominal 95% intervals hold the truth. Every posterior comes from `pms.sample`."""

import logging
import time
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_scorematch as pms
from benchmarks import harness
from benchmarks.settings import Replicate, covered, normal_design, paper_counts

LEVELS = [0.025, 0.5, 0.975]
SANDWICH_REPLICATES = 1000
INDEPENDENCE = {"sampler": "independence", "draws": 1000}
NUTS = {"draws": 750, "tune": 300}
SHORT_INDEPENDENCE = {"draws": 50, "tune": 200}
SHORT_NUTS = {"draws": 10, "tune": 10, "max_treedepth": 3}
# The independence sampler needs a calibration, and a model without effects.
METHODS = {
    "Curvature": {"calibration": "curvature", **INDEPENDENCE},
    "Magnitude": {"calibration": "magnitude", **INDEPENDENCE},
    "Uncalibrated": {"calibration": None, **NUTS},
}


class Scenario:
    """A model, a way to draw its response, and the truth of its `variables`."""

    names = ("intercept", "slope", "nu")
    variables = ("beta", "nu")
    cluster = loss = None

    def effects(self):
        return 0.0

    @cached_property
    def model(self):
        with pm.Model() as model:
            beta, nu = pm.Normal("beta", 0, 2.5, shape=self.x.shape[1]), pm.HalfNormal("nu", 2)
            y = pm.Data("response", self.draw(np.random.default_rng(harness.SEED)).astype(float))
            pms.score_matching("y", pms.CMP(self.x @ beta + self.effects(), nu), observed=y, loss=self.loss)
        return model


@dataclass(frozen=True)
class Posterior:
    """A scenario and the arguments of `pms.sample`. Calling it runs one replicate."""

    scenario: Scenario
    arguments: dict

    def draws(self, rng):
        """Return one chain for a new response, as (draw, parameter)."""
        scenario = self.scenario
        pm.set_data({"response": scenario.draw(rng).astype(float)}, model=scenario.model)
        cluster = scenario.cluster if self.arguments["calibration"] else None
        chain = {"chains": 1, "cores": 1, "random_seed": rng, "progressbar": False, "compute_convergence_checks": False}
        idata = pms.sample(model=scenario.model, cluster=cluster, **chain, **self.arguments)
        return np.column_stack([idata.posterior[name].to_numpy()[0] for name in scenario.variables])

    def __call__(self, seed):
        """Return the quantiles as (level, parameter), or None if `sample` refuses; and the CPU seconds."""
        logging.getLogger("pymc").setLevel(logging.ERROR)
        start = time.process_time()
        try:
            with warnings.catch_warnings(category=UserWarning, action="ignore"):
                quantiles = np.quantile(self.draws(np.random.default_rng(seed)), LEVELS, axis=0)
        except pms.ConvergenceError:
            quantiles = None
        return quantiles, time.process_time() - start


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
    variables = ("beta", "nu", "sd")
    loss = "efficient"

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


SCENARIOS = {"cmp": Independent, "clustered": Clustered, "negative-binomial": NegativeBinomial}
SIZES = {"200 of 3": [3] * 200, "30 of 20": [20] * 30, "160 of 1 to 12": [1, 1, 1, 2, 3, 4, 6, 12] * 20}
GROUPS = {
    **{f"{name}, centred": Groups(sizes, True) for name, sizes in SIZES.items()},
    **{f"{name}, non-centred": Groups(sizes, False) for name, sizes in SIZES.items()},
}


def _cell(hits):
    """Return a share and its Monte Carlo error, which adds two hits and two misses so that it is never 0."""
    count = len(hits) + 4
    share = (hits.sum() + 2) / count
    return f"{hits.mean():.3f} ({np.sqrt(share * (1 - share) / count):.3f})"


@dataclass(frozen=True)
class Outcome:
    """Which intervals hold the truth, as (replicate, parameter), and the medians. A refusal holds nothing."""

    hits: np.ndarray
    medians: np.ndarray

    @property
    def refused(self):
        return len(self.hits) - len(self.medians)


def _run(scenario, arguments, count, name, options, executor):
    if options.quick:
        arguments = arguments | (SHORT_INDEPENDENCE if "sampler" in arguments else SHORT_NUTS)
    results, seconds = zip(*harness.replicate(Posterior(scenario, arguments), count, executor, name), strict=True)
    print(f"{name}, {arguments['calibration']}: a median of {np.median(seconds):.2f} CPU seconds", flush=True)
    sampled = np.array([each for each in results if each is not None])
    if not len(sampled) or np.isnan(sampled).any():
        raise ValueError(f"{name} has no posterior, or one that holds NaN.")
    lower, medians, upper = sampled.transpose(1, 0, 2)
    hits = (lower <= scenario.truth) & (scenario.truth <= upper)
    refusals = np.zeros((count - len(hits), len(scenario.truth)), dtype=bool)
    return Outcome(np.vstack([hits, refusals]), medians)


def _groups(options, executor):
    rows = []
    scenarios = {"8 of 10, centred": Groups([10] * 8, True)} if options.quick else GROUPS
    for name, scenario in scenarios.items():
        found = _run(scenario, {"calibration": "curvature", **NUTS}, options.groups, name, options, executor)
        means = [f"{mean:.3f}" for mean in found.medians.mean(axis=0)[2:]]
        rows.append([name, len(found.hits), found.refused, *map(_cell, found.hits.T), *means])
        print(*rows[-1], sep=" | ", flush=True)
    return harness.table(["Groups", "Replicates", "Refused", *Groups.names, "Mean nu", "Mean sd"], rows)


def _by_parameter(source, columns):
    """Return a row for each parameter, from each column's hits."""
    return [
        [name, f"{source.truth[j]:.3f}", *(_cell(hits[:, j]) for hits in columns)]
        for j, name in enumerate(source.names)
    ]


def _sandwich(options, executor):
    source = paper_counts(500)
    count = 2 if options.quick else SANDWICH_REPLICATES
    results = np.array(harness.replicate(Replicate(source, ("paper",)), count, executor, "sandwich"))
    if np.isnan(results).all():
        raise ValueError("No replicate of the sandwich has an estimate.")
    rows = _by_parameter(source, [covered(results[:, 0], source.truth)])
    return harness.table(["Parameter", "Truth", "Sandwich"], rows)


def _posteriors(part, options, executor):
    scenario = SCENARIOS[part]()
    found = []
    for arguments in METHODS.values():
        count = options.replicates if arguments["calibration"] else options.uncalibrated
        found.append(_run(scenario, arguments, count, part, options, executor))
    rows = _by_parameter(scenario, [each.hits for each in found])
    rows.append(["Replicates", "", *(len(each.hits) for each in found)])
    rows.append(["Refused", "", *(each.refused for each in found)])
    return harness.table(["Parameter", "Truth", *METHODS], rows)


def main():
    parser = harness.study_parser(__doc__, ["sandwich", *SCENARIOS, "groups"])
    parser.add_argument("--replicates", type=int, default=400, help="for each calibration of a model without effects")
    parser.add_argument("--uncalibrated", type=int, default=400, help="replicates without a calibration, by NUTS")
    parser.add_argument("--groups", type=int, default=250, help="replicates of each setting with groups, by NUTS")
    options = parser.parse_args()
    if options.quick:
        options.replicates = options.uncalibrated = options.groups = 1
    with harness.workers(options) as executor:
        for part in options.only:
            if part in SCENARIOS:
                text = _posteriors(part, options, executor)
            else:
                text = {"sandwich": _sandwich, "groups": _groups}[part](options, executor)
            harness.publish(options, "coverage.md", f"coverage {part}", text)


if __name__ == "__main__":
    main()
