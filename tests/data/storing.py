"""How a release stores its results, beside what it did with them. This code must run on each of those releases."""

import json
import lzma
import pickle
import sys

import cloudpickle
import pymc as pm

import pymc_scorematch as pms

QUIET = {"random_seed": 0, "progressbar": False}


def stem(folder):
    """Return the path of this PyMC generation's files, without a suffix."""
    return folder / f"pymc{pm.__version__[0]}"


def formula(data, text, family, cov_type=None, **options):
    """Return a function that gives a regression and its fit."""

    def build():
        regression = pms.Regression(text, data, family, **options)
        return regression, regression.fit(cov_type=cov_type, progressbar=False)

    return build


def estimates_of(fit):
    return fit.summary()[["estimate", "se"]].to_dict("list")


def first_pits(regression, fit):
    term = "y" if regression is None else None
    return pms.pit(fit, term=term, random_seed=0)[:20]


def store(folder, models, new, sampled, sampler_options, without_pit=(), **others):
    """Store each model's regression, fit and bootstrap, a posterior of the model `sampled`, and the `others`."""
    packed, expected, estimates = {}, {}, {}
    for name, build in models.items():
        regression, fit = build()
        replicates = pms.bootstrap(fit, 3, kind="rows", **QUIET)
        packed[name] = [pickle.dumps(item) for item in (regression, fit, replicates)]
        estimates[name] = estimates_of(fit)
        expected[name] = {
            "summary": fit.summary().to_numpy(),
            "replicates": replicates.summary().to_numpy(),
            "pit": None if name in without_pit else first_pits(regression, fit),
            "prediction": regression and regression.predict(fit, new, kind="linear").to_numpy(),
        }

    regression = pickle.loads(packed[sampled][0])
    posterior = regression.sample(50, chains=2, random_seed=1, progressbar=False, **sampler_options)
    posterior.to_netcdf(stem(folder).with_suffix(".nc"))
    expected["posterior"] = regression.predict(posterior, new).to_numpy()

    stored = {"packed": packed, "expected": expected, "python": sys.version_info[:2], **others}
    stem(folder).with_suffix(".pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    lines = (f"{json.dumps(name)}: {json.dumps(values)}" for name, values in estimates.items())
    stem(folder).with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def holds_code(name):
    """Say whether a plain pickle holds code, the user's or PyMC's, which needs cloudpickle and the same Python."""
    return name.startswith(("own ", "model"))


def plain_pickles(cases):
    stored = {}
    for name, (make, use) in cases.items():
        item = make()
        writer = cloudpickle if holds_code(name) else pickle
        packed = writer.dumps(item)
        values, fit = use(item)
        stored[name] = {"packed": packed, "values": values, "recorded": fit and estimates_of(fit)}
    return stored


def load(folder):
    """Return what `store` wrote, with the estimates and standard errors under "recorded"."""
    stored = pickle.loads(lzma.decompress(stem(folder).with_suffix(".pickle.xz").read_bytes()))
    stored["recorded"] = json.loads(stem(folder).with_suffix(".json").read_text())
    return stored
