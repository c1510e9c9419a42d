"""Store plain pickles with release 0.2.0 (commit 568ca3a), beside the values and the fits that they gave.

Run it with that release first on the import path, once on each PyMC generation. Later releases only read the files.
"""

import lzma
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_scorematch as pms
from tests.data import storing
from tests.data.format_2.store import DATA, GAMMA, X, formula, positive

PATH = storing.stem(Path(__file__).parent).with_suffix(".plain.xz")
COUPLING = 0.1 * (1 - np.eye(2))


def observed(columns):
    return DATA[columns.split()].to_numpy(float).squeeze()


def line():
    return pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * pm.Data("x", X)


def model_of(make, columns, loss=None):
    with pm.Model() as model:
        pms.score_matching("y", make(), observed=observed(columns), loss=loss)
    return model


def use_model(model):
    start = model.initial_point()
    point = {value: np.full(start[value.name].shape, 0.5) for value in model.value_vars}
    return [model.logp().eval(point, mode="FAST_COMPILE")], pms.fit_map(model, progressbar=False)


def use_density(columns, density):
    return [density.logp(pt.as_tensor(observed(columns)[:20])).eval(mode="FAST_COMPILE")], None


def use_support(columns, support):
    def density():
        return pms.Density(lambda y, m, s: -((y - m) ** 2) / (2 * s**2), line(), positive("sd"), support=support)

    return [], pms.fit_map(model_of(density, columns), progressbar=False)


def use_loss(text, family, loss):
    return [], formula(text, family, loss=loss)()[1]


def use_family(text, family):
    return [], formula(text, family)()[1]


def counts_model(kind):
    return model_of(lambda: kind(line(), positive("nu")), "y", "efficient")


def density_case(make, columns):
    return make, partial(use_density, columns)


# For each: what makes the object, and what uses it. A use gives some arrays, and perhaps a fit.
PLAIN = {
    "model": (lambda: counts_model(pms.MeanCMP), use_model),
    "model, calibrated": (lambda: pms.calibrate(counts_model(pms.CMP)), use_model),
    "model, robust": (lambda: model_of(lambda: pms.TruncatedNormal(line(), positive("sd")), "u", "robust"), use_model),
    "model of a regression": (
        lambda: pms.Regression("z ~ x", DATA, "negative_binomial", hurdle="~ 1").model,
        use_model,
    ),
    "CMP": density_case(lambda: pms.CMP(1.0, 0.9), "y"),
    "Hurdle": density_case(lambda: pms.Hurdle(pms.Poisson(1.0), -1.0), "z"),
    "ZeroInflated": density_case(lambda: pms.ZeroInflated(pms.NegativeBinomial(1.0, 5.0), -1.0), "z"),
    "Weighted": density_case(lambda: pms.Weighted(pms.TruncatedNormal(1.5, 0.6), pt.log), "u"),
    "TruncatedMvNormal": density_case(lambda: pms.TruncatedMvNormal([1.5, 1.4], [[3, 0.5], [0.5, 4]]), "u v"),
    "CountGraph": density_case(lambda: pms.CountGraph(1.0, 0.9, COUPLING), "k m"),
    "OrdinalGraph": density_case(lambda: pms.OrdinalGraph([[0, 0.3, -0.2]] * 2, COUPLING), "i1 i2"),
    "own Density from a distribution": density_case(lambda: pms.Density.from_dist(pm.Gamma.dist(4, 1.5)), "t"),
    "Reals": (pms.Reals, partial(use_support, "u")),
    "Interval": (lambda: pms.Interval(0, 5), partial(use_support, "u")),
    "Integers": (lambda: pms.Integers(0, 15), partial(use_support, "k")),
    "DiscreteLoss": (lambda: pms.DiscreteLoss("log", (1, 3)), partial(use_loss, "y ~ x", "cmp")),
    "ContinuousLoss": (lambda: pms.ContinuousLoss("bounded", 0.5), partial(use_loss, "u ~ x", "truncated_normal")),
    "Family": (lambda: pms.Family(pms.CMP, log_lam="identity", nu="log"), partial(use_family, "y ~ x")),
    "own Family": (lambda: GAMMA, partial(use_family, "t ~ x")),
}


def load():
    return pickle.loads(lzma.decompress(PATH.read_bytes()))


if __name__ == "__main__":
    assert pms.__version__ == "0.2.0"
    warnings.simplefilter("ignore")
    stored = {"plain": storing.plain_pickles(PLAIN), "python": sys.version_info[:2]}
    PATH.write_bytes(lzma.compress(pickle.dumps(stored)))
