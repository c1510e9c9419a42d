"""The coverage of 95% intervals with few rows or few clusters, and how often the default covariance warns."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import pymc_scorematch as pms
from benchmarks import harness


@dataclass(frozen=True)
class Rows:
    """Independent rows with one lognormal covariate, drawn anew in each replicate."""

    family: str
    rows: int
    loss: str = "efficient"
    replicates = 600

    @property
    def truth(self):
        return {"cmp": [1.0, 0.2, 1.2], "truncated_normal": [1.5, 0.5, 1.0]}[self.family]

    def draw(self, rng):
        x, (intercept, slope, other) = rng.lognormal(0, 0.75, self.rows) - 1, self.truth
        kind = {"cmp": pms.CMP, "truncated_normal": pms.TruncatedNormal}[self.family]
        return {"x": x, "y": pms.simulate(kind(intercept + slope * x, other), random_seed=rng)}, None


@dataclass(frozen=True)
class Clustered:
    """Poisson counts in clusters of 20. A Gaussian copula correlates them by 0.3, and x is correlated by 0.5."""

    clusters: int
    family, loss, truth, replicates = "cmp", "efficient", (1.0, 0.3, 1.0), 2400

    def draw(self, rng):
        labels = np.arange(20 * self.clusters) // 20

        def normal(share):
            return share**0.5 * rng.normal(size=self.clusters)[labels] + (1 - share) ** 0.5 * rng.normal(
                size=len(labels)
            )

        x = normal(0.5)
        return {"x": x, "y": stats.poisson.ppf(special.ndtr(normal(0.3)), np.exp(1 + 0.3 * x))}, labels


@dataclass(frozen=True)
class Replicate:
    """Says which intervals of HC0 and of HC3 cover, whether HC0 advised HC3, and the last estimate's relative error."""

    setting: Rows | Clustered

    def __call__(self, seed):
        setting, found = self.setting, []
        data, labels = setting.draw(np.random.default_rng(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            regression = pms.Regression("y ~ x", data, setting.family, cluster=labels, loss=setting.loss)
            for cov_type in ("HC0", "HC3"):
                try:
                    table = regression.fit(cov_type=cov_type, progressbar=False).summary()
                except pms.ConvergenceError:
                    return [False] * 7 + [np.nan]
                lower, upper = table[["ci_lower", "ci_upper"]].to_numpy().T
                found += list((lower <= setting.truth) & (upper >= setting.truth))
        is_warned = any(getattr(each.message, "kind", None) in ("leverage", "few clusters") for each in caught)
        return [*found, is_warned, table["estimate"].iloc[-1] / setting.truth[-1] - 1]


SETTINGS = {
    "CMP, 40 rows": Rows("cmp", 40),
    "Truncated Gaussian, 40 rows": Rows("truncated_normal", 40),
    "CMP, 15 clusters": Clustered(15),
    'Truncated Gaussian, 40 rows, `"robust"`': Rows("truncated_normal", 40, "robust"),
}


def main():
    options, rows = harness.study_options(__doc__, ["coverage"]), []
    with harness.workers(options) as executor:
        for name, setting in SETTINGS.items():
            count = 2 if options.quick else setting.replicates
            found = np.array(harness.replicate(Replicate(setting), count, executor, name))
            shares = [f"{share:.3f}" for share in found.mean(axis=0)]
            bias, failed = f"{np.nanmean(found[:, 7]):+.1%}", np.isnan(found[:, 7]).sum()
            rows.append([name, ", ".join(shares[:3]), ", ".join(shares[3:6]), shares[6], bias, failed])
    table = harness.table(["Setting", "HC0", "HC3", "HC0 warned", "Bias of nu or sigma", "Failed fits"], rows)
    harness.publish(options, "coverage.md", "small samples", table)


if __name__ == "__main__":
    main()
