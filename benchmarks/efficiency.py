"""The RMSE of each loss against exact maximum likelihood on the same replicates, at n = 1000."""

import numpy as np

from benchmarks import harness
from benchmarks.settings import Replicate, counts, covered, gaussian, gaussians, paper_counts

METHODS = ("paper", "efficient", "exact")
ROWS = 1000
HEADERS = {
    "robust": ["Ratio of standard errors"],
    "outliers": ["Paper's loss", '`"efficient"`', '`"robust"`', "Maximum likelihood"],
}


def _span(values, digits=2):
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}"


def _rmse(results, truth):
    return np.sqrt(((results[:, :, 0] - truth) ** 2).mean(axis=0))


def _ratios(name, setting, results):
    complete = results[np.isfinite(results).all(axis=(1, 2, 3))]
    rmse = _rmse(complete, setting.truth)
    # The Monte Carlo error of a log ratio of RMSEs, from the paired squared errors.
    squares = (complete[:, :, 0] - setting.truth) ** 2 / rmse**2
    error = (rmse[1] / rmse[2] * (squares[:, 1] - squares[:, 2]).std(axis=0)).max() / (2 * np.sqrt(len(complete)))
    coverage = covered(results, setting.truth).mean(axis=0)[1]
    return [
        name,
        _span(rmse[0] / rmse[2]),
        _span(rmse[1] / rmse[2], 3),
        f"{error:.3f}",
        _span(coverage, 3),
        _failed(results),
    ]


def _failed(results):
    return "/".join(map(str, np.isnan(results).any(axis=(2, 3)).sum(axis=0)))


def _robust(name, results):
    se = np.median(results[:, :, 1], axis=0)
    return [name, _span(se[0] / se[1], 3), _failed(results)]


def _outliers(name, setting, clean, dirty):
    cells = []
    for estimates in dirty[:, :, 0].swapaxes(0, 1):
        if np.isnan(estimates).all():
            cells.append("none")
        else:
            rmse = np.sqrt(np.nanmean((estimates - setting.truth) ** 2, axis=0))
            cells.append(_span(rmse / _rmse(clean, setting.truth)))
    return [name, *cells, _failed(dirty)]


def parts():
    main = {
        "CMP, the paper's setting": paper_counts(ROWS),
        "CMP, nu = 2, mean 3": counts(ROWS, 2, 3),
        "CMP, nu = 0.5, mean 400": counts(ROWS, 0.5, 400),
        "Truncated Gaussian, the paper's setting": gaussians(ROWS),
    }
    dispersion = {f"nu = {nu:g}": counts(ROWS, nu, 3) for nu in (0.1, 0.25, 0.5, 1, 3, 5)}
    more = main | {"Truncated Gaussian, one response": gaussian(ROWS)}
    return {
        "main": main,
        "dispersion": dispersion,
        "truncation": {
            f"Means {abs(c)} sd {'inside' if c >= 0 else 'outside'}": gaussians(ROWS, c) for c in (2, 1, 0, -1, -2)
        },
        "robust": more | {f"CMP, {name}, mean 3": setting for name, setting in dispersion.items()},
        "outliers": {name: setting for name, setting in more.items() if "400" not in name},
    }


def main():
    options = harness.study_options(__doc__, ["main", "dispersion", "truncation", "robust", "outliers"])
    with harness.workers(options) as executor:

        def run(name, setting, count, methods=METHODS):
            return np.array(
                harness.replicate(Replicate(setting, methods), 2 if options.quick else count, executor, name)
            )

        def row(part, name, setting):
            if part == "robust":
                return _robust(name, run(name, setting, 40, ("robust", "exact")))
            if part == "outliers":
                dirty = run(name, setting.contaminated(), 100, ("paper", "efficient", "robust", "exact"))
                return _outliers(name, setting, run(name, setting, 100, ("exact",)), dirty)
            return _ratios(name, setting, run(name, setting, 1000 if part == "main" else 500))

        for part in options.only:
            header = HEADERS.get(part, ["Paper's loss", '`"efficient"`', "Monte Carlo error", "Its coverage"])
            rows = [row(part, name, setting) for name, setting in harness.some(options, parts()[part].items())]
            table = harness.table(["Setting", *header, "Failed fits"], rows)
            harness.publish(options, "loss-studies.md", f"efficiency {part}", table)


if __name__ == "__main__":
    main()
