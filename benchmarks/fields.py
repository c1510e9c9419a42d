"""Fields and dependent rows: how intervals cover, what is lost to an exact likelihood, and how a fit grows."""

import resource
import time
import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, signal

import pymc_scorematch as pms
from benchmarks import harness
from pymc_scorematch.resampling.refitting import run_all

PAGE = "field-studies.md"
IN_TIME = "Counts in time"
POSTERIORS = 60


def binary(eta, graph, coupling):
    return pms.Field(pms.Bernoulli(eta), graph, coupling, centre=0.5)


def potts(eta, graph, coupling):
    base = pms.Density(lambda y, each: each * pt.eq(y, 0), eta, support=pms.Integers(0, 2))
    return pms.Field(base, graph, coupling, pt.eq)


def counts(eta, graph, coupling):
    return pms.Field(pms.Poisson(1 + eta), graph, coupling, centre=1.6)


def gaussian(eta, graph, coupling):
    return pms.Field(pms.TruncatedNormal(eta, 1, lower=None), graph, coupling, centre=0)


def angles(eta, graph, coupling):
    return pms.Field(pms.Density(lambda y, each: pt.cos(y - each), eta, support=pms.Circle()), graph, coupling)


# Each field, and its coupling.
FIELDS = {
    "Binary": (binary, 0.7),
    "Potts": (potts, 0.5),
    "Counts": (counts, 0.4),
    "Gaussian": (gaussian, 0.12),
    "Angles": (angles, 0.3),
}
BETA = np.array([0.0, 0.3])


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T


@dataclass(frozen=True)
class Setting:
    """A kind of field on a grid, or on random points with about four neighbours each. It has a smooth covariate."""

    kind: str
    sites: int
    trials: int
    is_grid: bool = True
    leaves_out: bool = False

    @property
    def cells(self):
        layout = "Time" if self.kind == IN_TIME else "Grid" if self.is_grid else "Irregular"
        return [self.kind, f"{layout}, {self.sites:,}"]

    @cache  # noqa: B019
    def design(self):
        """Return the graph, the design, and a smooth covariate that the design lacks."""
        rng, side = np.random.default_rng(0), round(self.sites**0.5)
        if self.kind == IN_TIME:
            points = np.column_stack([np.arange(self.sites), np.zeros(self.sites)])
        else:
            points = grid(side) if self.is_grid else rng.uniform(0, side, (self.sites, 2))
        x = np.column_stack([np.ones(self.sites), np.sin(points.sum(axis=1) / 3) + 0.5 * rng.normal(size=self.sites)])
        return pms.neighbours(points, 1 if self.is_grid else 1.15), x, points

    def draw(self, seed):
        """A covariate that is left out is a sum of random waves about 12 sites long, with an sd of 0.4."""
        warnings.simplefilter("ignore")
        rng, (graph, x, points) = np.random.default_rng(seed), self.design()
        if self.kind == IN_TIME:
            latent = signal.lfilter([0.4 * np.sqrt(1 - 0.6**2)], [1, -0.6], rng.normal(size=self.sites + 50))[50:]
            return rng.poisson(np.exp(1 + x @ BETA + latent - 0.08))
        waves = np.cos(points @ rng.normal(0, 0.35, (2, 50)) + rng.uniform(0, 2 * np.pi, 50)).sum(axis=1) / 5
        make, coupling = FIELDS[self.kind]
        return pms.simulate(make(x @ BETA + 0.4 * self.leaves_out * waves, graph, coupling), random_seed=rng)

    @cache  # noqa: B019
    def model(self):
        graph, x, _ = self.design()
        with pm.Model() as model:
            eta, y = x @ pm.Normal("beta", 0, 10, shape=2), pm.Data("data", 1.0 * self.draw(0))
            if self.kind == IN_TIME:
                pms.score_matching("y", pms.Poisson(1 + eta), observed=y, loss="likelihood")
            else:
                pms.score_matching("y", FIELDS[self.kind][0](eta, graph, pm.Normal("coupling", 0, 10)), observed=y)
        return model

    def __call__(self, job):
        """Return the estimates, their standard errors, and the ends of any posterior's intervals."""
        seed, is_sampled = job
        model, given = self.model(), {"neighbours": self.design()[0], "progressbar": False}
        pm.set_data({"data": 1.0 * self.draw(seed)}, model)
        table = pms.fit_map(model, use_prior=False, **given).summary()
        ends = np.zeros((2, len(table)))
        if is_sampled:
            posterior = pms.sample(
                500, model=model, sampler="independence", chains=2, random_seed=0, quiet=True, **given
            ).posterior
            draws = np.hstack([posterior[rv.name].to_numpy().reshape(1000, -1) for rv in model.free_RVs])
            ends = np.quantile(draws, [0.025, 0.975], axis=0)
        return np.vstack([table["estimate"], table["se"], ends])


def measured(setting, sampled, executor):
    """Return the coverage over the parameters, their standard errors over their sds, and the posterior's."""
    seeds = np.random.SeedSequence([harness.SEED, *repr(setting).encode()]).spawn(setting.trials)
    found = run_all(
        setting, [(seed, trial < sampled) for trial, seed in enumerate(seeds)], executor, setting.kind, False
    )
    estimates, errors, lower, upper = np.array(found).swapaxes(0, 1)
    truth = BETA if setting.kind == IN_TIME else np.append(BETA, FIELDS[setting.kind][1])
    truth = estimates.mean(axis=0) if setting.leaves_out else truth
    ratios = errors.mean(axis=0) / estimates.std(axis=0, ddof=1)
    covered = (abs(estimates - truth) < 1.96 * errors).mean(axis=0)
    posterior = f"{((lower < truth) & (truth < upper))[:sampled].mean():.2f}" if sampled else ""
    return [
        setting.trials,
        f"{covered.mean():.3f}",
        f"{covered.min():.2f}",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        posterior,
    ]


HEADER = ["Field", "Sites", "Trials", "Coverage", "Lowest coverage", "Standard error / true sd"]


def coverage(options, executor):
    rows = []
    for kind in harness.some(options, [*FIELDS, IN_TIME]):
        settings = [Setting(kind, 256, 200), Setting(kind, 1024, 200, kind == IN_TIME), Setting(kind, 10_000, 60)]
        for setting in [Setting(kind, 256, 2)] if options.quick else settings:
            rows.append([*setting.cells, *measured(setting, POSTERIORS * (setting.sites == 256), executor)])
    return [*HEADER, "Posterior's coverage"], rows


def left_out(options, executor):
    settings = [
        Setting(kind, 1024, 2 if options.quick else 100, leaves_out=True) for kind in harness.some(options, FIELDS)
    ]
    return HEADER, [[*setting.cells, *measured(setting, 0, executor)[:-1]] for setting in settings]


def gaussian_trial(coupling, seed):
    """Return the errors of a Gaussian field's coupling, by the package and by exact maximum likelihood."""
    warnings.simplefilter("ignore")
    graph = pms.neighbours(grid(20))
    values, vectors = spectrum()
    y = vectors @ (np.random.default_rng(seed).normal(size=400) / np.sqrt(1 - coupling * values))
    ones, rotated = vectors.sum(axis=0), y @ vectors

    def precision(share):
        weights = 1 - share * values
        mean = (weights * ones) @ rotated / (weights @ ones**2)
        return 400 / (weights @ (rotated - mean * ones) ** 2)

    def deviance(share):
        return -np.log(1 - share * values).sum() - 400 * np.log(precision(share))

    share = optimize.minimize_scalar(deviance, bounds=(-0.999 / values.max(), 0.999 / values.max())).x
    fit = pms.Regression("y ~ 1", {"y": y}, "truncated_normal", lower=None, field=graph).fit(progressbar=False)
    ours = fit.params["coupling"] * fit.params["sigma"] ** 2
    return ours - coupling, share - coupling, "improper" in {finding.kind for finding in fit.findings}


@cache
def spectrum():
    return np.linalg.eigh(pms.neighbours(grid(20)).toarray())


def precision_lost(options, executor):
    rows = []
    for coupling in harness.some(options, [0.05, 0.15, 0.22, 0.25]):
        found = harness.replicate(
            partial(gaussian_trial, coupling), 2 if options.quick else 150, executor, f"field {coupling}"
        )
        ours, exact, improper = np.array(found, dtype=float).T
        rows.append([coupling, f"{np.sqrt((ours**2).mean() / (exact**2).mean()):.2f}", f"{improper.mean():.2f}"])
    return ["Partial correlation", "Relative RMSE", "Share of improper fits"], rows


def speed(options, executor):
    from glum import GeneralizedLinearRegressor

    rows, rng = [], np.random.default_rng(0)
    for side in [20] if options.quick else [20, 316, 1000]:
        graph, x = pms.neighbours(grid(side)), rng.normal(size=(side**2, 5))
        data = {"y": 1 * (rng.logistic(size=len(x)) < x[:, 0])} | {f"x{j}": column for j, column in enumerate(x.T)}
        start = time.process_time()
        pms.Regression("y ~ x0 + x1 + x2 + x3 + x4", data, "bernoulli", field=graph).fit(progressbar=False)
        middle = time.process_time()
        GeneralizedLinearRegressor(family="binomial", alpha=0).fit(x, data["y"])
        ours, theirs = middle - start, time.process_time() - middle
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append([f"{side**2:,}", f"{ours:.1f} s", f"{ours / theirs:.1f}", f"{peak:.1f} GB"])
    # The first size only warms both up.
    return ["Sites", "Processor time", "Relative to glum", "Peak memory of the process"], rows[-2:]


PARTS = {"speed": speed, "coverage": coverage, "left-out": left_out, "precision": precision_lost}


def main():
    options = harness.study_options(__doc__, list(PARTS))
    with harness.workers(options) as executor, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in options.only:
            harness.publish(options, PAGE, name, harness.table(*PARTS[name](options, executor)))


if __name__ == "__main__":
    main()
