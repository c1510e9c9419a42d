"""Simulation settings with a fixed design and a known truth, and the estimators to compare on them."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize

import pymc_scorematch as pms
from benchmarks import likelihoods
from benchmarks.harness import ROOT, SEED

PRINTED_ESTIMATES = np.array([-0.3141, -0.0893, 0.0445, -0.0705, 0.0693, 0.0830, 0.2564])
PRECISION = np.array([[20.0, 10.0], [10.0, 30.0]])


def publications():
    """The case study's rows, with Single as the baseline."""
    data = pd.read_csv(ROOT / "examples" / "data" / "biochemists.csv").query("art > 0")
    return data.assign(y=data["art"] - 1, mar=pd.Categorical(data["mar"], ["Single", "Married"]))


def publications_design(data):
    numbers = data[["kid5", "phd", "ment"]]
    columns = [
        np.ones(len(data)),
        data["fem"] == "Women",
        data["mar"] == "Married",
        (numbers - numbers.mean()) / numbers.std(),
    ]
    return np.column_stack(columns).astype(float)


@dataclass(frozen=True)
class Setting:
    """A design whose first column is constant, and the true parameters in the order of `names`."""

    x: np.ndarray
    truth: np.ndarray
    names: list
    outliers: float = 0.0

    def contaminated(self):
        return replace(self, outliers=0.02)

    def draw(self, rng):
        y = pms.simulate(self.density(), random_seed=rng)
        y[rng.permutation(len(y))[: round(self.outliers * len(y))]] += (10 * y.std(axis=0)).astype(y.dtype)
        return y

    def score_matching(self, y, loss):
        columns = {f"x{j}": column for j, column in enumerate(self.x.T) if j}
        responses = {f"y{j}": column for j, column in enumerate(y.reshape(len(y), -1).T)}
        formula = f"{' + '.join(responses)} ~ {' + '.join(columns)}"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pms.BoundaryWarning)
            warnings.simplefilter("ignore", pms.ReliabilityWarning)
            fit = pms.Regression(formula, columns | responses, self.family, loss=loss).fit(progressbar=False)
        return self.flatten(fit.params), self.flatten(fit.se)

    def estimate(self, method, y):
        """Return estimates and standard errors, which are NaN if the method finds none."""
        try:
            if method not in self.baselines:
                return self.score_matching(y, "likelihood" if method == "exact" else method)
            return self.baselines[method](self.x, y, self.truth)
        except (RuntimeError, np.linalg.LinAlgError):
            return np.full((2, len(self.truth)), np.nan)


class Counts(Setting):
    family = "cmp"
    baselines = {"exact": likelihoods.cmp_exact, "approximate": likelihoods.cmp_asymptotic}  # noqa: RUF012

    def density(self):
        return pms.CMP(self.x @ self.truth[:-1], self.truth[-1])

    def flatten(self, values):
        return np.append(values["beta"], values["nu"])


class Gaussians(Setting):
    family = "truncated_normal"
    baselines = {"exact": likelihoods.truncated_gaussian_exact}  # noqa: RUF012

    def density(self):
        return pms.TruncatedMvNormal(self.x @ self.truth[:4].reshape(2, 2), PRECISION)

    def flatten(self, values):
        return np.append(values["beta"].to_numpy().T, values["tau"].to_numpy()[np.triu_indices(2)])


class Gaussian(Setting):
    family = "truncated_normal"
    baselines = {}  # noqa: RUF012

    def density(self):
        return pms.TruncatedNormal(self.x @ self.truth[:-1], self.truth[-1])

    def flatten(self, values):
        return np.append(values["beta"], values["sigma"])


def normal_design(rows):
    return np.column_stack([np.ones(rows), np.random.default_rng(SEED).standard_normal(rows)])


def paper_counts(rows):
    """Setting 2 of the paper."""
    x = publications_design(publications())
    names = [*(f"beta{j}" for j in range(1, 7)), "nu"]
    return Counts(x[np.random.default_rng(SEED).integers(len(x), size=rows)], PRINTED_ESTIMATES, names)


def counts(rows, nu, mean):
    """CMP with a given mean at x = 0, which one sd of x moves by about 0.3 of the response's sd."""
    intercept = optimize.brentq(lambda b: pms.CMP(b, nu).mean() - mean, -3, nu * np.log(mean + 2))
    slope = 0.3 / np.sqrt(pms.CMP(intercept, nu).variance())
    return Counts(normal_design(rows), np.array([intercept, slope, nu]), ["intercept", "slope", "nu"])


def gaussian(rows):
    """One response on y > 0, whose mean at x = 0 lies one sd within the support."""
    return Gaussian(normal_design(rows), np.array([1, 0.5, 1]), ["intercept", "slope", "sigma"])


def gaussians(rows, inside=None):
    """Setting 1 of the paper, or one whose means at x = 0 lie `inside` sds within the support."""
    sd = np.sqrt(np.diag(np.linalg.inv(PRECISION)))
    coefficients = [1, 0.4, -0.5, 0.2] if inside is None else [*(inside * sd), *(sd * [-0.3, 0.3])]
    names = ["B11", "B21", "B12", "B22", "L11", "L12", "L22"]
    return Gaussians(normal_design(rows), np.array([*coefficients, 20, 10, 30]), names)


@dataclass(frozen=True)
class Replicate:
    """Fits every method to one simulated response. The result is (method, estimate or se, parameter)."""

    setting: Setting
    methods: tuple

    def __call__(self, seed):
        y = self.setting.draw(np.random.default_rng(seed))
        return np.array([self.setting.estimate(method, y) for method in self.methods])


def covered(results, truth):
    """Mark the 95% Wald intervals that hold the truth. A fit that failed holds nothing."""
    return np.abs(results[..., 0, :] - truth) <= 1.959964 * results[..., 1, :]
