"""A varying intercept by `fit`: coverage, bias in many small groups, and CPU time beside glmmTMB's."""

import json
import subprocess
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymc_scorematch as pms
from benchmarks import harness

REPLICATES = 1000
TRUTH = {"beta[Intercept]": 1.0, "beta[x]": 0.3, "beta[z]": -0.2, "nu": 0.8, "sd_g": 0.5}
DATA = harness.ROOT / "tests" / "data"


@dataclass(frozen=True)
class Setting:
    """CMP counts with a covariate x that varies within groups, and a covariate z that is each group's own."""

    sizes: tuple[int, ...]
    family: str = "cmp_mean"

    def data(self, seed):
        rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(self.sizes)), self.sizes)
        (z, effect), x = rng.standard_normal((2, len(self.sizes)))[:, g], rng.standard_normal(len(g))
        *beta, nu, sd = TRUTH.values()
        density = {"cmp": pms.CMP, "cmp_mean": pms.MeanCMP}[self.family]
        y = pms.simulate(density(beta[0] + beta[1] * x + beta[2] * z + sd * effect, nu), random_seed=rng)
        return {"y": y, "x": x, "z": z, "g": g}

    def fit(self, data, **options):
        return pms.Regression("y ~ x + z + (1 | g)", data, self.family, **options).fit(progressbar=False)

    def __call__(self, seed):
        """Return each parameter's estimate and interval, or NaN if the fit fails."""
        with warnings.catch_warnings(), suppress(pms.ConvergenceError):
            warnings.simplefilter("ignore", pms.BoundaryWarning)
            return self.fit(self.data(seed)).summary()[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
        return np.full((3, len(TRUTH)), np.nan)


SETTINGS = {
    "200 groups of 3": Setting((3,) * 200),
    "30 groups of 20": Setting((20,) * 30),
    "100 unequal groups": Setting((1, 1, 1, 2, 2, 3, 5, 8, 12, 25) * 10),
}


def coverage(options, executor):
    lines, truth = [], np.array(list(TRUTH.values()))
    for name, setting in harness.some(options, SETTINGS.items()):
        results = harness.replicate(setting, 1 if options.quick else REPLICATES, executor, name)
        estimate, lower, upper = np.transpose(results, (1, 0, 2))
        covered = ((lower <= truth) & (truth <= upper)).mean(axis=0)
        lines.append([name, *(f"{share:.3f}" for share in covered), np.isnan(estimate[:, 0]).sum()])
        print(lines[-1], flush=True)
    return ["Setting", "Intercept", "x", "z", "nu", "Group sd", "Failed"], lines


def bias(options, _):
    lines = []
    for family in ("cmp_mean", "cmp"):
        setting = Setting((3,) * (60 if options.quick else 10_000), family)
        data = setting.data(harness.SEED)
        for loss in ("efficient", "likelihood"):
            table = setting.fit(data, loss=loss).summary()
            cells = [
                f"{table.estimate[name]:.3f} ({table.se[name]:.3f}), {table.estimate[name] / TRUTH[name] - 1:+.1%}"
                for name in ("nu", "sd_g")
            ]
            lines.append([f'`"{family}"`', f'`"{loss}"`', *cells])
    return ["Family", "Loss", "nu (se), error", "Group sd (se), error"], lines


def real_regressions(loss):
    """Return functions that make the regressions of glmmtmb_groups.R, with its baselines and order of levels."""
    owls, counts = pd.read_csv(DATA / "owls.csv"), pd.read_csv(DATA / "salamanders.csv")
    counts = counts.assign(**{name: pd.Categorical(counts[name], counts[name].unique()) for name in ("mined", "spp")})
    calls = "SiblingNegotiation ~ FoodTreatment + SexParent + (1 | Nest)"
    return {
        "owls": lambda: pms.Regression(calls, owls, "cmp_mean", offset=np.log(owls.BroodSize), loss=loss),
        "salamanders": lambda: pms.Regression("count ~ mined + spp + (1 | site)", counts, "cmp_mean", loss=loss),
    }


def distance(fit, reference):
    """Return the largest distance from glmmTMB's estimates, in its standard errors and on its scales."""
    *beta, nu, sd = fit.summary().estimate
    estimate, se = (np.concatenate(list(reference[key].values())) for key in ("estimate", "se"))
    return np.abs((np.array([*beta, -np.log(nu), np.log(sd)]) - estimate) / se).max()


def _timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def speed(options, _):
    """Each time is that of a first fit, with the reading of the formula and the making of its kernels."""
    script = ["Rscript", harness.ROOT / "benchmarks" / "glmmtmb_groups.R"]
    stored = options.quick or options.stored
    if stored:
        print("Skipping glmmTMB: its times are those in tests/data.")
    text = (DATA / "glmmtmb_groups.json").read_text() if stored else subprocess.check_output(script, cwd=harness.ROOT)
    references, lines = json.loads(text), []
    for loss in ("efficient", "likelihood"):
        for name, make in real_regressions(loss).items():
            fit, seconds = _timed(lambda make=make: make().fit(progressbar=False))
            theirs = references[name]["seconds"]
            cells = (
                f"{seconds:.2f}",
                f"{theirs:.0f}",
                f"{theirs / seconds:.0f}",
                f"{distance(fit, references[name]):.3f}",
            )
            lines.append([name.capitalize(), f'`"{loss}"`', *cells])
    for groups in (60,) if options.quick else (1_500, 15_000):
        setting = Setting((3,) * groups)
        data = setting.data(harness.SEED)
        seconds = _timed(lambda setting=setting, data=data: setting.fit(data))[1]
        lines.append([f"{3 * groups:,} rows in {groups:,} groups", '`"efficient"`', f"{seconds:.2f}", "", "", ""])
    return ["Data", "Loss", "`fit`, s", "glmmTMB, s", "Ratio", "Distance"], lines


PARTS = {"speed": speed, "bias": bias, "coverage": coverage}


def main():
    stored = "take glmmTMB's times from tests/data, which is right only on the machine that wrote them"
    options = harness.study_options(__doc__, list(PARTS), stored=stored)
    with harness.workers(options) as executor:
        for part in options.only:
            harness.publish(
                options, "count-studies.md", f"groups {part}", harness.table(*PARTS[part](options, executor))
            )


if __name__ == "__main__":
    main()
