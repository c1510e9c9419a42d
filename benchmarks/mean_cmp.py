"""Standard errors and coverage of the count families' default loss, beside the likelihood's on the same data."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

import pymc_scorematch as pms
from benchmarks import harness

ROWS, REPLICATES = 1000, {"mean": 1000, "others": 400}
DENSITIES = {"cmp_mean": pms.MeanCMP, "negative_binomial": pms.NegativeBinomial}
ZEROS = {"zero_inflation": pms.ZeroInflated, "hurdle": pms.Hurdle}


@dataclass(frozen=True)
class Setting:
    family: str
    mean: float
    dispersion: float
    zeros: str | None = None

    @property
    def truth(self):
        return np.array([np.log(self.mean), 0.3, self.dispersion, *([-1, 0.5] if self.zeros else [])])

    def __call__(self, seed):
        """Return the estimates and standard errors of both losses, with NaN for a fit that fails."""
        rng, truth = np.random.default_rng(seed), self.truth
        x = rng.standard_normal(ROWS)
        density = DENSITIES[self.family](truth[0] + truth[1] * x, truth[2])
        density = ZEROS[self.zeros](density, truth[3] + truth[4] * x) if self.zeros else density
        data, options = {"x": x, "y": pms.simulate(density, random_seed=rng)}, {self.zeros: "~ x"} if self.zeros else {}
        results = np.full((2, 2, len(truth)), np.nan)
        for result, loss in zip(results, (None, "likelihood"), strict=True):
            with warnings.catch_warnings(), suppress(pms.ConvergenceError):
                warnings.simplefilter("ignore", pms.BoundaryWarning)
                fit = pms.Regression("y ~ x", data, self.family, loss=loss, **options).fit(progressbar=False)
                result[:] = fit.summary()[["estimate", "se"]].T
        return results


PARTS = {
    "mean": {
        f"nu = {nu:g}, mean {mean:g}": Setting("cmp_mean", mean, nu)
        for nu, mean in ((0.1, 3), (0.5, 0.5), (1, 3), (2, 3), (5, 3), (0.5, 400))
    },
    "others": {
        "nu = 0.5, mean 5, inflated": Setting("cmp_mean", 5, 0.5, "zero_inflation"),
        "nu = 2, mean 50, hurdle": Setting("cmp_mean", 50, 2, "hurdle"),
        "Negative binomial, alpha = 1.5, mean 5": Setting("negative_binomial", 5, 1.5),
    },
}


def _line(name, setting, results):
    complete = results[np.isfinite(results).all(axis=(1, 2, 3))]
    errors, se = complete[:, :, 0] - setting.truth, complete[:, :, 1]
    columns = [np.divide(*se.mean(axis=0)), np.divide(*np.sqrt((errors**2).mean(axis=0)))]
    columns.append((np.abs(errors) < 1.96 * se)[:, 0].mean(axis=0))
    return [name, *(f"{c.min():.3f} to {c.max():.3f}" for c in columns), len(results) - len(complete)]


def main():
    options = harness.study_options(__doc__, list(PARTS))
    with harness.workers(options) as executor:
        for part in options.only:
            count = 2 if options.quick else REPLICATES[part]
            lines = [
                _line(name, each, np.array(harness.replicate(each, count, executor, name)))
                for name, each in PARTS[part].items()
            ]
            header = ["Setting", "Ratio of standard errors", "Ratio of RMSEs", "Coverage", "Failed"]
            harness.publish(options, "count-studies.md", f"counts {part}", harness.table(header, lines))


if __name__ == "__main__":
    main()
