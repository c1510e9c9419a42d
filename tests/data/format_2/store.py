"""Store results with release 0.2.0 (commit 568ca3a), and what that release did with them.

Run it with that release on the import path, once on each PyMC generation. Later releases only read the files, and
fit the same `MODELS` again to show that no estimate has moved.
"""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_scorematch as pms
from tests.data import storing


def make_data(rows=240):
    rng, group = np.random.default_rng(0), np.arange(rows) // 8
    x, effect, trait = rng.normal(size=rows), rng.normal(0, 0.4, 30)[group], rng.normal(size=rows)
    mean = np.exp(1 + 0.3 * x + effect)
    columns = {
        "x": x,
        "f": np.array(["a", "b", "c"])[np.arange(rows) % 3],
        "g": group,
        "w": 1 + np.arange(rows) % 2,
        "s": rng.uniform(0.5, 2, rows),
        "o": 0.1 * np.cos(group),
        "y": rng.negative_binomial(8, 8 / (8 + mean)),
        "k": rng.poisson(np.exp(0.7 + 0.2 * trait)),
        "m": rng.poisson(np.exp(0.9 + 0.2 * trait)),
        "z": rng.negative_binomial(5, 5 / (5 + 2 * mean)) * (rng.random(rows) > 0.3),
        "u": np.abs(rng.normal(1.5 + 0.3 * x + effect, 0.6)),
        "v": np.abs(rng.normal(1.5 + 0.2 * trait, 0.5)),
        "t": rng.gamma(4, mean / 4),
    }
    items = {name: np.digitize(trait + rng.normal(0, 1.5, rows), [-0.7, 0.7]) for name in ("i1", "i2", "i3")}
    return pd.DataFrame(columns | items | {"i4": 1 * (trait + rng.normal(0, 1.5, rows) > 0)})


DATA = make_data()
NEW = DATA.head(3)
X, Y, U = (DATA[name].to_numpy() for name in "xyu")
ITEMS = "i1 + i2 + i3 + i4"
formula = partial(storing.formula, DATA)


def gamma(mu, shape):
    return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu))


def by_hand(make, observed, loss=None, calibrated=False, **options):
    def build():
        with pm.Model() as model:
            mean = pm.Normal("a", 0, 3, initval=1) + pm.Normal("b", 0, 3) * pm.Data("x", X)
            pms.score_matching("y", make(mean), observed=observed, loss=loss)
        return None, pms.fit_map(pms.calibrate(model) if calibrated else model, progressbar=False, **options)

    return build


def of_a_regressions_model(text, family, **options):
    return lambda: (None, pms.fit_map(pms.Regression(text, DATA, family, **options).model, progressbar=False))


def imputed():
    with pm.Model():
        x = pt.set_subtensor(pt.as_tensor(X)[:6], pm.Normal("missing", shape=6))
        density = pms.Poisson(pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x)
        pms.score_matching("y", density, observed=Y)
        return None, pms.fit_map(progressbar=False)


def two_terms():
    with pm.Model(coords={"row": range(len(X))}):
        slope = pm.Normal("b", 0, 3) * X
        pms.score_matching("y", pms.Poisson(pm.Normal("a", 0, 3) + slope), observed=Y, dims="row")
        pms.score_matching("k", pms.Poisson(pm.Normal("c", 0, 3) + slope), observed=DATA["k"], dims="row")
        return None, pms.fit_map(progressbar=False, cov_type="HC3")


def positive(name):
    return pm.HalfNormal(name, 2)


RESPONSES = {"cmp": "y", "cmp_mean": "y", "negative_binomial": "y", "poisson": "y", "truncated_normal": "u"}
LOSSES = ("paper", "efficient", "robust", "likelihood")
GAMMA = pms.Family(gamma, mu="log", shape="log")
MODELS = {
    **{f"{k}, {loss}": formula(f"{y} ~ x + f", k, loss=loss) for k, y in RESPONSES.items() for loss in LOSSES},
    **{f"{k}, groups": formula(f"{y} ~ x + (1 | g)", k) for k, y in RESPONSES.items()},
    **{f"groups, {loss}": formula("y ~ x + (1 | g)", "cmp_mean", loss=loss) for loss in LOSSES if loss != "efficient"},
    "groups, HC0": formula("y ~ x + (1 | g)", "negative_binomial", "HC0", weights="w"),
    "groups, robust Gaussian": formula("u ~ x + (1 | g)", "truncated_normal", loss="robust"),
    "groups, clusters": formula("y ~ x + (1 | g)", "cmp", cluster=DATA["g"].to_numpy() // 2),
    "groups, dispersion": formula("y ~ x + (1 | g)", "cmp_mean", dispersion="~ x"),
    "groups, hurdle": formula("z ~ x + (1 | g)", "poisson", hurdle="~ x"),
    "groups, inflation": formula("z ~ x + (1 | g)", "negative_binomial", zero_inflation="~ 1", loss="likelihood"),
    "groups, own family": formula("t ~ x + (1 | g)", GAMMA),
    "inflation": formula("z ~ x", "negative_binomial", zero_inflation="~ x"),
    "inflation, robust": formula("z ~ x", "cmp_mean", "HC3", zero_inflation="~ 1", loss="robust"),
    "hurdle": formula("z ~ x", "cmp", hurdle="~ x", cluster="g"),
    "hurdle, likelihood": formula("z ~ x", "poisson", hurdle="~ 1", loss="likelihood"),
    "dispersion": formula("y ~ scale(x)", "cmp_mean", "HC1", dispersion="~ f", offset="o"),
    "frequencies": formula("y ~ x", "cmp", "HC3", weights="w"),
    "sampling weights": formula("y ~ x", "poisson", "HC3", weights="s", weight_type="sampling"),
    "clusters": formula("y ~ x * f", "negative_binomial", "HC3", cluster="g", weights="w"),
    "priors": formula("y ~ x", "cmp_mean", priors={"beta": pm.Normal.dist(0, 0.5)}),
    "given loss": formula("y ~ x", "cmp", loss=pms.DiscreteLoss("log", (1, 3)), upper=40),
    "given weight": formula("u ~ x", "truncated_normal", loss=pms.ContinuousLoss("bounded", 0.5), upper=9),
    "size bias": formula("u ~ x", "truncated_normal", log_weight=pt.log),
    "own family": formula("t ~ x", GAMMA, formulas={"shape": "~ f"}),
    "own family, robust": formula("t ~ x", GAMMA, loss="robust"),
    **{f"Gaussians, {loss}": formula("u + v ~ x", "truncated_normal", loss=loss) for loss in LOSSES[:3]},
    **{f"count graph, {loss}": formula("y + k + m ~ x", "count_graph", loss=loss) for loss in LOSSES[:2]},
    **{f"items, {loss}": formula(f"{ITEMS} ~ 1", "ordinal_graph", loss=loss) for loss in LOSSES[:2]},
    "items, edges": formula(f"{ITEMS} ~ w", "ordinal_graph", edges="~ w", cluster=np.arange(240) // 2),
    "items, priors": formula(f"{ITEMS} ~ x", "ordinal_graph", priors={}),
    "by hand": by_hand(lambda mean: pms.CMP(mean, positive("nu")), Y, cluster=DATA["g"].to_numpy()),
    "by hand, calibrated": by_hand(lambda mean: pms.CMP(mean, positive("nu")), Y, calibrated=True),
    "by hand, mean": by_hand(lambda mean: pms.MeanCMP(mean, positive("nu")), Y, "likelihood"),
    "by hand, inflation": by_hand(
        lambda mean: pms.ZeroInflated(pms.NegativeBinomial(mean, 1 / positive("kappa")), pm.Normal("p")), DATA["z"]
    ),
    "by hand, hurdle": by_hand(lambda mean: pms.Hurdle(pms.Poisson(mean), pm.Normal("p")), DATA["z"], "likelihood"),
    "by hand, robust": by_hand(lambda mean: pms.TruncatedNormal(mean, positive("sd")), U, "robust"),
    "by hand, likelihood": by_hand(lambda mean: pms.TruncatedNormal(mean, positive("sd")), U, "likelihood"),
    "by hand, size bias": by_hand(lambda mean: pms.Weighted(pms.TruncatedNormal(mean, positive("sd")), pt.log), U),
    "own density": by_hand(partial(pms.Density, lambda y, m: -((y - m) ** 4), support=pms.Reals()), U, use_prior=False),
    "imputed": imputed,
    "two terms": two_terms,
    "model of items": of_a_regressions_model(f"{ITEMS} ~ 1", "ordinal_graph"),
    "model of counts": of_a_regressions_model("y + k ~ 1", "count_graph"),
    "model of Gaussians": of_a_regressions_model("u + v ~ 1", "truncated_normal"),
}


def store():
    assert pms.__version__ == "0.2.0"
    # That release gave every chain the same draws.
    storing.store(Path(__file__).parent, MODELS, NEW, "cmp_mean, efficient", {"cores": 1})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    store()
