"""Rerun both simulation studies of Xu, Scealy, Wood and Zou (2022), beside their printed tables."""

import json

import numpy as np

from benchmarks import harness
from benchmarks.settings import Replicate, counts, covered, gaussians, paper_counts

MEASURES = ["BIAS", "SD", "ASD", "RMSE", "Coverage"]
TITLES = {
    "paper": "Paper's loss",
    "efficient": '`"efficient"`',
    "exact": "Exact ML",
    "approximate": "Approximate ML",
}
PRINTED = json.loads((harness.ROOT / "benchmarks" / "printed_tables.json").read_text())


def measures(results, truth):
    """Return one method's measures and their Monte Carlo errors, as (measure, value or error, parameter)."""
    coverage = covered(results, truth).mean(axis=0)
    kept = results[np.isfinite(results).all(axis=(1, 2))]
    errors, root = kept[:, 0] - truth, np.sqrt(len(kept))

    def root_mean_square(values):
        size = np.sqrt((values**2).mean(axis=0))
        return size, (values**2).std(axis=0) / (2 * size * root)

    return np.array(
        [
            (errors.mean(axis=0), errors.std(axis=0) / root),
            root_mean_square(errors - errors.mean(axis=0)),
            (kept[:, 1].mean(axis=0), kept[:, 1].std(axis=0) / root),
            root_mean_square(errors),
            (coverage, np.sqrt(coverage * (1 - coverage) / len(results))),
        ]
    )


def full_table(setting, methods, results, printed):
    found = [measures(results[:, index], setting.truth) for index in range(len(methods))]
    rows = [
        [
            *([name if m == 0 else "", measure]),
            *([f"{printed[measure][j]:.4f}" if measure in printed else ""] if printed else []),
            *("{:.4f} ({:.4f})".format(*values[m, :, j]) for values in found),
        ]
        for j, name in enumerate(setting.names)
        for m, measure in enumerate(MEASURES)
    ]
    failed = ["Failed fits", "", *([""] if printed else []), *np.isnan(results).any(axis=(2, 3)).sum(axis=0)]
    header = [
        "Parameter",
        "Measure",
        *(["Printed"] if printed else []),
        *(TITLES[method] for method in methods),
    ]
    return harness.table(header, [*rows, failed])


def agreement(rows, setting, results, printed):
    _, sd, asd, _, coverage = measures(results[:, 0], setting.truth)[:, 0]
    return [rows, *(f"{v.min():.3f} to {v.max():.3f}" for v in (sd / printed["SD"], asd / sd, coverage))]


def main():
    options = harness.study_options(__doc__, ["gaussian", "cmp", "large-counts"])
    with harness.workers(options) as executor:
        for part in options.only:
            methods = tuple(TITLES)[: 3 if part == "gaussian" else 4]
            summary = []
            for rows in harness.some(options, (200, 500, 1000) if part in PRINTED else (500,)):
                setting = (
                    {"gaussian": gaussians, "cmp": paper_counts}[part](rows)
                    if part in PRINTED
                    else counts(rows, 0.5, 400)
                )
                count, name = 2 if options.quick else 1000, f"{part} {rows}"
                results = np.array(harness.replicate(Replicate(setting, methods), count, executor, name))
                printed = PRINTED.get(part, {}).get(str(rows))
                harness.publish(options, "paper-tables.md", name, full_table(setting, methods, results, printed))
                summary += [agreement(rows, setting, results, printed)] if printed else []
            if summary:
                header = ["n", "SD / printed SD", "ASD / SD", "Coverage"]
                harness.publish(options, "paper.md", f"agreement {part}", harness.table(header, summary))


if __name__ == "__main__":
    main()
