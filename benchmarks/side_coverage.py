"""The coverage of 95% intervals for the zero model's and the dispersion's coefficients, with 30 groups and 50 rows."""

import warnings
from dataclasses import dataclass

import numpy as np

import pymc_scorematch as pms
from benchmarks import harness

# The family, the argument that takes the formula, and the truth of its intercept, x and z.
MODELS = {
    "Poisson hurdle": ("poisson", "hurdle", (-0.8, 0.5, -0.3)),
    "Poisson, inflated": ("poisson", "zero_inflation", (-0.8, 0.5, -0.3)),
    "CMP dispersion": ("cmp_mean", "dispersion", (-0.2, 0.3, -0.2)),
    "Negative binomial dispersion": ("negative_binomial", "dispersion", (0.7, 0.3, -0.2)),
}
# The number of groups, the rows in each, and the replicates for each model.
SIZES = {"30 groups of 20": (30, 20, (500, 500, 300, 300)), "50 rows": (50, 1, (600,) * 4)}


@dataclass(frozen=True)
class Replicate:
    """Says whether each interval covers, or gives NaN if the fit fails. z is the same within a group."""

    model: str
    groups: int
    size: int

    def data(self, rng):
        family, side, truth = MODELS[self.model]
        g = np.repeat(np.arange(self.groups), self.size)
        z, effect = rng.standard_normal((2, self.groups))[:, g]
        x = rng.standard_normal(len(g))
        log_mu = 1.5 + 0.3 * x + 0.4 * effect * (self.size > 1)
        predictor = truth[0] + truth[1] * x + truth[2] * z
        if side == "dispersion":
            density = (pms.MeanCMP if family == "cmp_mean" else pms.NegativeBinomial)(log_mu, np.exp(predictor))
        else:
            density = (pms.Hurdle if side == "hurdle" else pms.ZeroInflated)(pms.Poisson(log_mu), predictor)
        return {"y": pms.simulate(density, random_seed=rng), "x": x, "z": z, "g": g}

    def __call__(self, seed):
        family, side, truth = MODELS[self.model]
        formula = "y ~ x + (1 | g)" if self.size > 1 else "y ~ x"
        regression = pms.Regression(formula, self.data(np.random.default_rng(seed)), family, **{side: "~ x + z"})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = regression.fit(cov_type="HC3", progressbar=False)
            except pms.ConvergenceError:
                return np.full(4, np.nan)
        table = fit.summary("gamma" if side == "dispersion" else "delta")
        covered = (table["ci_lower"].to_numpy() <= truth) & (table["ci_upper"].to_numpy() >= truth)
        return np.append(covered, any(getattr(each.message, "kind", None) == "dispersion" for each in caught))


def main():
    options, lines = harness.study_options(__doc__, list(SIZES)), []
    with harness.workers(options) as executor:
        for name in harness.some(options, options.only):
            groups, size, counts = SIZES[name]
            for model, count in zip(MODELS, counts, strict=True):
                task = Replicate(model, groups, size)
                found = np.array(harness.replicate(task, 2 if options.quick else count, executor, f"{name}, {model}"))
                fitted = found[~np.isnan(found[:, 0])]
                shares = [f"{share:.3f}" for share in fitted[:, :3].mean(axis=0)]
                error = f"{np.sqrt(0.95 * 0.05 / len(fitted)):.3f}"
                warned = int(fitted[:, 3].sum()) if size > 1 else ""
                lines.append([name, model, *shares, error, f"{len(found) - len(fitted)} of {len(found)}", warned])
                print(lines[-1], flush=True)
    header = ["Data", "Model", "Intercept", "x", "z", "Monte Carlo error", "No estimate", "Warned of dispersion"]
    harness.publish(options, "count-studies.md", "side coverage", harness.table(header, lines))


if __name__ == "__main__":
    main()
