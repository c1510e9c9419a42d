"""Store what release 0.3.0 (commit 68ea7f4) added, and plain pickles, beside what that release did with them.

Run it with that release first on the import path, once on each PyMC generation. Later releases only read the files.
"""

import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_scorematch as pms
from tests.data import storing

ROWS = 200


def make_shapes(rng, x):
    """Return responses that live on the supports. No share is 0, and the angles lie far from pi."""
    parts = rng.gamma(np.exp(np.array([1.5, 2, 1]) + np.outer(x, [0.3, 0, -0.2])))
    shares = parts / parts.sum(axis=1, keepdims=True)
    arrows = rng.normal(np.array([1.5, 0.5, 0]) + np.outer(x, [0, 0.4, 0]))
    directions = arrows / np.linalg.norm(arrows, axis=1, keepdims=True)
    points = rng.normal([0.3, 0], 0.6, (4 * ROWS, 2))
    places = points[in_disc(points)][:ROWS]
    ill = 1 * (rng.random(ROWS) < 0.5)
    return {
        "angle": rng.vonmises(0.5 + 0.3 * x, 3),
        "hour": np.round(rng.vonmises(-0.3, 1.5, ROWS) * 12 / np.pi).astype(int) % 24,
        "ill": ill,
        "marker": rng.normal(0.8 * ill),
        **dict(zip(("s1", "s2", "s3"), shares.T, strict=True)),
        **dict(zip(("d1", "d2", "d3"), directions.T, strict=True)),
        **dict(zip(("east", "north"), places.T, strict=True)),
    }


def make_items(rng, trait):
    """Return items i1 to i5, and as j1 to j5 the same with gaps.

    Three of them have at most 27 completions, which are listed. Every tenth row lacks four, whose 81 are sampled.
    """
    items = np.digitize(trait[:, None] + rng.normal(0, 1.5, (ROWS, 5)), [-0.7, 0.7])
    gaps = rng.random((ROWS, 5)) < 0.1
    gaps[::10] = [False, True, True, True, True]
    incomplete = np.where(gaps, np.nan, items)
    return {f"{letter}{k + 1}": values[:, k] for letter, values in (("i", items), ("j", incomplete)) for k in range(5)}


def make_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    trait = rng.normal(size=ROWS)
    counts = rng.poisson(np.exp(1.2 + 0.2 * trait), (3, ROWS)) * (rng.random((3, ROWS)) > 0.1)
    columns = {
        "x": x,
        "g": np.arange(ROWS) // 4,
        "side": np.arange(ROWS) % 2,
        "y": rng.poisson(np.exp(1 + 0.3 * x)),
        "u": np.abs(rng.normal(1.5 + 0.3 * x, 0.6)),
        "v": np.abs(rng.normal(1.5 + 0.2 * trait, 0.5)),
        "e": rng.laplace(1 + 0.5 * x),
        **dict(zip(("c1", "c2", "c3"), counts, strict=True)),
    }
    return pd.DataFrame(columns | make_shapes(rng, x) | make_items(rng, trait))


def in_disc(points):
    return (points**2).sum(axis=1) < 1


class Hours(pms.Support):
    discrete = True
    diameter = 11
    examples = (0,)

    def contains(self, y):
        return (y >= 0) & (y < 24) & pt.eq(y, pt.floor(y))

    def moves(self, y, size):
        for target in ((y + size) % 24, (y - size) % 24):
            yield pms.Move(target)


def von_mises(mu, kappa, support=None):
    return pms.Density(lambda y, m, k: k * pt.cos(y - m), mu, kappa, support=support or pms.Circle())


def fisher(pull, support=None):
    return pms.Density(lambda y, p: (y * p).sum(axis=1), pull, support=support or pms.Sphere())


def dirichlet(alpha, support=None):
    return pms.Density.from_dist(pm.Dirichlet.dist(alpha), support or pms.Simplex())


def gaussians(centre, sd, support=None):
    def logp(y, centre, sd):
        return -((y - centre) ** 2).sum(axis=1) / (2 * sd**2)

    return pms.Density(logp, centre, sd, support=support or pms.Region(in_disc))


def mixed(a, b, support=None):
    def logp(y, a, b):
        return y[:, 0] * (a + b * y[:, 1]) - y[:, 1] ** 2 / 2

    return pms.Density(logp, a, b, support=support or pms.Columns(pms.Integers(0, 1), pms.Reals()))


def daily(a, b, support=None):
    def logp(y, a, b):
        return a * pt.cos(np.pi * y / 12) + b * pt.sin(np.pi * y / 12)

    return pms.Density(logp, a, b, support=support or Hours())


def laplace(mu, scale):
    return pms.Density(lambda y, m, s: -abs(y - m) / s, mu, scale, support=pms.Reals())


DATA = make_data()
NEW = DATA.head(3)
X = DATA["x"].to_numpy()
formula = partial(storing.formula, DATA)


def observed(columns):
    return DATA[columns.split()].to_numpy().squeeze()


def real(name, shape=()):
    return pm.Normal(name, 0, 3, shape=shape)


def positive(name, shape=()):
    return pm.HalfNormal(name, 3, shape=shape)


def line():
    return real("a") + real("b") * pm.Data("x", X)


def model_of(make, columns, loss=None):
    with pm.Model() as model:
        pms.score_matching("y", make(), observed=observed(columns), loss=loss)
    return model


def fitted(make, columns, loss=None):
    return pms.fit_map(model_of(make, columns, loss), progressbar=False)


def by_hand(make, columns, loss=None):
    return lambda: (None, fitted(make, columns, loss))


def rooted():
    interaction = real("theta") * (1 - np.eye(3))
    return pms.CountGraph(real("log_lam", 3), positive("nu", 3), interaction, root=real("root", 3))


VON_MISES = pms.Family(von_mises, mu="identity", kappa="log")
DIRICHLET = pms.Family(dirichlet, alpha="log")
LISTED = "j1 + j2 + j3"
SAMPLED = "j1 + j2 + j3 + j4 + j5"
# These hold a user's code.
OWN_MODELS = {
    "circle": formula("angle ~ x", VON_MISES),
    "circle, by hand": by_hand(lambda: von_mises(line(), positive("kappa")), "angle"),
    "sphere": formula("d1 + d2 + d3 ~ x", pms.Family(fisher, pull="identity")),
    "simplex": formula("s1 + s2 + s3 ~ x", DIRICHLET, "HC3", cluster="g"),
    "region": formula("east + north ~ 1", pms.Family(gaussians, centre="identity", sd="log")),
    "columns": by_hand(lambda: mixed(real("a"), real("b")), "ill marker"),
    "own support": by_hand(lambda: daily(real("a"), real("b")), "hour", "efficient"),
    "moves, kink": formula("e ~ x", pms.Family(laplace, mu="identity", scale="log"), loss="moves"),
}
MODELS = {
    **OWN_MODELS,
    "moves, counts": formula("y ~ x", "cmp", loss="moves"),
    "moves, Gaussians": formula("u + v ~ x", "truncated_normal", loss="moves"),
    "moves, given": formula("u ~ x", "truncated_normal", loss=pms.MovesLoss("brier", (0.5, 1))),
    "missing, listed": formula(f"{LISTED} ~ x", "ordinal_graph", missing="integrate"),
    "missing, sampled": formula(f"{SAMPLED} ~ 1", "ordinal_graph", missing="integrate"),
    "missing, priors": formula(f"{LISTED} ~ 1", "ordinal_graph", missing="integrate", priors={}),
    "root": formula("c1 + c2 + c3 ~ x", "count_graph", formulas={"root": "~ 1"}),
    "root, by hand": by_hand(rooted, "c1 c2 c3"),
    "two networks": formula("i1 + i2 + i3 + i4 ~ side", "ordinal_graph", edges="~ side"),
}
# A PIT needs a box.
WITHOUT_PIT = set(OWN_MODELS) - {"moves, kink"}


def evaluated(tensor, point=None):
    """Return the value of a tensor, without waiting for a compiler."""
    return tensor.eval(point, mode="FAST_COMPILE")


def use_model(model):
    """Return the log density at two points, and the fit."""
    logp = model.logp()
    points = [{value: np.full(value.type.shape, level) for value in model.value_vars} for level in (0.2, 0.5)]
    return [evaluated(logp, point) for point in points], pms.fit_map(model, progressbar=False)


def use_density(density, columns, loss=None):
    """Return the log density and the loss of some rows. A density of constants has nothing to fit."""
    y = observed(columns)[:20]
    logp = evaluated(density.logp(pt.as_tensor(y.astype(float))))
    return [logp, evaluated(pms.pointwise_loss(density, y, loss))], None


def use_support(support, make, columns):
    """Return which of some rows the support holds, and a fit on it."""
    y = observed(columns)[:10].astype(float)
    inside = evaluated(support.contains(pt.as_tensor(np.concatenate([y, 3 * y - 1]))))
    return [inside.astype(float)], fitted(lambda: make(support), columns)


def use_loss(loss, family, column, density):
    """Return the loss of some rows, and a fit by it."""
    values = evaluated(pms.pointwise_loss(density, observed(column)[:20], loss))
    return [values], formula(f"{column} ~ x", family, loss=loss)()[1]


def use_family(family, text):
    return [], formula(text, family)()[1]


def counts_model(kind):
    return model_of(lambda: kind(line(), positive("nu")), "y", "efficient")


def density_case(make, columns, loss=None):
    return make, partial(use_density, columns=columns, loss=loss)


def support_case(make_support, make, columns):
    return make_support, partial(use_support, make=make, columns=columns)


def count_loss_case(make):
    return make, lambda loss: use_loss(loss, "cmp", "y", pms.CMP(1.0, 0.9))


def real_loss_case(make):
    return make, lambda loss: use_loss(loss, "truncated_normal", "u", pms.TruncatedNormal(1.5, 0.6))


def on_line(support):
    return pms.Density(lambda y, m, s: -((y - m) ** 2) / (2 * s**2), line(), positive("sd"), support=support)


def on_counts(support):
    return pms.Density(lambda y, m: y * m - pt.gammaln(y + 1), line(), support=support)


COUPLING = 0.1 * (1 - np.eye(3))
STEPS = pms.MovesLoss(steps=(0.3, 0.6))
# For each plain pickle: what makes the object, and what uses it. A use gives some arrays, and perhaps a fit.
PLAIN = {
    "model": (lambda: counts_model(pms.MeanCMP), use_model),
    # A calibrated model of MeanCMP would bring a table of 2 MB.
    "model, calibrated": (lambda: pms.calibrate(counts_model(pms.CMP)), use_model),
    "model, robust": (lambda: model_of(lambda: pms.TruncatedNormal(line(), positive("sd")), "u", "robust"), use_model),
    "model, own density": (lambda: model_of(lambda: von_mises(line(), positive("kappa")), "angle"), use_model),
    "CMP": density_case(lambda: pms.CMP(1.0, 0.9), "y"),
    "MeanCMP": density_case(lambda: pms.MeanCMP(1.0, 0.9), "y", "likelihood"),
    "Hurdle": density_case(lambda: pms.Hurdle(pms.Poisson(1.0), -1.0), "c1", "likelihood"),
    "ZeroInflated": density_case(lambda: pms.ZeroInflated(pms.NegativeBinomial(1.0, 5.0), -1.0), "c1", "likelihood"),
    "Weighted": density_case(lambda: pms.Weighted(pms.TruncatedNormal(1.5, 0.6), pt.log), "u"),
    "TruncatedMvNormal": density_case(lambda: pms.TruncatedMvNormal([1.5, 1.4], [[3, 0.5], [0.5, 4]]), "u v"),
    "CountGraph": density_case(lambda: pms.CountGraph(1.0, 0.9, COUPLING, root=-0.5), "c1 c2 c3", "paper"),
    "OrdinalGraph": density_case(lambda: pms.OrdinalGraph([[0, 0.3, -0.2]] * 3, COUPLING), "i1 i2 i3", "paper"),
    "own Density": density_case(lambda: von_mises(0.5, 3.0), "angle", STEPS),
    "own Density from a distribution": density_case(lambda: dirichlet(np.array([4.0, 7, 3])), "s1 s2 s3", STEPS),
    "Reals": support_case(pms.Reals, on_line, "e"),
    "Interval": support_case(lambda: pms.Interval(0, 5), on_line, "u"),
    "Integers": support_case(lambda: pms.Integers(0, 15), on_counts, "y"),
    "Circle": support_case(pms.Circle, lambda s: von_mises(real("mu"), positive("kappa"), s), "angle"),
    "Sphere": support_case(pms.Sphere, lambda s: fisher(real("pull", 3), s), "d1 d2 d3"),
    "Simplex": support_case(pms.Simplex, lambda s: dirichlet(positive("alpha", 3), s), "s1 s2 s3"),
    "Columns": support_case(
        lambda: pms.Columns(pms.Integers(0, 1), pms.Reals()), lambda s: mixed(real("a"), real("b"), s), "ill marker"
    ),
    "own Region": support_case(
        lambda: pms.Region(in_disc), lambda s: gaussians(real("centre", 2), positive("sd"), s), "east north"
    ),
    "own Support": support_case(Hours, lambda s: daily(real("a"), real("b"), s), "hour"),
    "DiscreteLoss": count_loss_case(lambda: pms.DiscreteLoss("log", (1, 3))),
    "ContinuousLoss": real_loss_case(lambda: pms.ContinuousLoss("bounded", 0.5)),
    "MovesLoss": real_loss_case(lambda: pms.MovesLoss("brier", (0.5, 1))),
    "MovesLoss, chosen": real_loss_case(lambda: pms.Regression("u ~ x", DATA, "truncated_normal", loss="moves").loss),
    "Family": (lambda: pms.Family(pms.CMP, log_lam="identity", nu="log"), partial(use_family, text="y ~ x")),
    "own Family": (lambda: DIRICHLET, partial(use_family, text="s1 + s2 + s3 ~ x")),
}


def comparison():
    regression, fit = MODELS["two networks"]()
    test = regression.compare_networks(fit, permutations=999, random_seed=0)
    numbers = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value, "edges": test.edges.to_dict("list")}
    return {"packed": pickle.dumps(test), **numbers}


def store():
    assert pms.__version__ == "0.3.0"
    others = {"plain": storing.plain_pickles(PLAIN), "comparison": comparison()}
    sampler = {"sampler": "independence"}
    storing.store(Path(__file__).parent, MODELS, NEW, "moves, counts", sampler, WITHOUT_PIT, **others)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    store()
