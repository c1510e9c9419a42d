"""Time the package beside its peers. Each pair is timed in the same round, and ratios are medians over rounds."""

import json
import subprocess
import sys
from functools import partial

import numpy as np
import pymc as pm

from benchmarks import corners, harness, posteriors, timings

ROUNDS = 3
# For each job: a row's key, the work, what it is set against, and the unit of the work's own figure.
ROWS = {
    "small": [
        ("first formula", "First `Regression.fit()` in a process, empty cache", "one glmmTMB fit", "s"),
        ("later formula", "Each later `Regression(...).fit()`", "one glmmTMB fit", "s"),
        ("first fit_map", "First `fit_map` of the hand-written model, empty cache", "one glmmTMB fit", "s"),
        ("repeat fit_map", "`fit_map` again after `pm.set_data`", "one glmmTMB fit", "s"),
        ("bootstrap", "1,000 bootstrap replicates", "one glmmTMB fit", "s"),
    ],
    "large": [
        ("paper", '`"cmp"`, the paper\'s loss', "glum", "s"),
        ("robust", '`"cmp"`, `"robust"`', "glum", "s"),
        ("family", "CMP as a user's `Family`", "glum", "s"),
        ("vast counts", "Mean count 500,000", "mean count 1.4", "s"),
        ("ten million", "n = 10,000,000", "n = 1,000,000", "s"),
        ("500 levels", "A factor of 500 levels, n = 200,000", "glum", "s"),
    ],
    "memory": [("4,900 levels", "Peak memory of the process", "a dense design matrix", "MB")],
    "hand": [
        ("hand 6", "`fit_map`, 1,000,000 rows by 6 columns", "Poisson GLM", "s"),
        ("priors 6", "The same by `Regression(priors={})`", "Poisson GLM", "s"),
        ("hand 50", "`fit_map`, 100,000 rows by 50 columns", "Poisson GLM", "s"),
        ("priors 50", "The same by `Regression(priors={})`", "Poisson GLM", "s"),
    ],
    "counts": [
        ("nuts 1000", "NUTS, 1,000 rows", "the peer", "ms"),
        ("nuts 4000", "NUTS, 4,000 rows", "the peer", "ms"),
        ("independence 1000", "Independence, 1,000 rows", "the peer", "ms"),
        ("independence 4000", "Independence, 4,000 rows", "the peer", "ms"),
        ("cold", "Independence, the README's model, a whole run from an empty cache", "the peer's whole run", "s"),
    ],
    "corners": [(key, work, neighbour, "s") for key, (work, neighbour, _) in corners.CORNERS.items()],
    "sampled": [(key, work, neighbour, "s") for key, (work, neighbour, _) in corners.SAMPLED.items()],
    "shares": [("shares", "Peak memory for 500 rows of 40 shares, by `from_dist(pm.Dirichlet)`", "1 GB", "MB")],
    "network": [
        ("binary", "NUTS, 25 binary items", "one fit", "ms"),
        ("ordinal", "NUTS, 25 items of six levels", "one fit", "ms"),
    ],
    "wide": [
        ("count_graph", "`CountGraph`, d = 20, n = 10,000", "d = 10", "s"),
        ("truncated_normal", "`TruncatedMvNormal`, d = 10, n = 10,000", "d = 5", "s"),
        ("coefficients", "200 coefficients, n = 100,000", "100 coefficients", "s"),
    ],
}
JOBS = {
    **{job.__name__: job for job in (timings.small, timings.large, timings.memory, timings.hand, timings.wide)},
    "counts": posteriors.counts,
    "network": posteriors.network,
    "corners": partial(corners.timed, corners.CORNERS),
    "sampled": partial(corners.timed, corners.SAMPLED),
    "shares": corners.many_shares,
}


def run(job, rounds, shrink):
    return {"version": pm.__version__, "pairs": JOBS[job](rounds, shrink)}


def cell(pairs, unit):
    own, peer = zip(*pairs, strict=True)
    if None in peer:
        text = "peer absent"
    else:
        ratio = np.median(np.divide(own, peer))
        text = f"1/{1 / ratio:.0f}" if ratio < 0.1 else f"{ratio:.2f}"
    return f"**{text}** ({np.median(own):.{4 if unit == 'MB' else 3}g} {unit})"


def in_own_process(python, job):
    command = [python, "-m", "benchmarks.speed", "--job", job]
    process = subprocess.run(command, cwd=harness.ROOT, check=True, stdout=subprocess.PIPE)
    return json.loads(process.stdout.splitlines()[-1])


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--pythons", nargs="+", default=[sys.executable], help="an interpreter for each PyMC")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, help="run some jobs")
    parser.add_argument("--job", choices=ROWS, help="run one job in this process, and print its figures as JSON")
    options = parser.parse_args()
    if options.job:
        print(json.dumps(run(options.job, ROUNDS, 1)))
        return
    for job in options.only:
        if options.quick:
            results = [run(job, rounds=1, shrink=200)]
        else:
            results = [in_own_process(python, job) for python in options.pythons]
        rows = [
            [work, peer, *(cell(result["pairs"][key], unit) for result in results)]
            for key, work, peer, unit in ROWS[job]
        ]
        header = ["Work", "Relative to", *(f"PyMC {result['version']}" for result in results)]
        harness.publish(options, "speed.md", f"speed {job}", harness.table(header, rows))


if __name__ == "__main__":
    main()
