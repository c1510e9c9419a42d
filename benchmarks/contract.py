"""The contract of `sample`, for every kind of model and each sampler.

Its chains are independent of each other and do not diverge. Their means and sds are, within Monte Carlo error, those
of plain `pm.sample` on the calibrated model, and where the prior is weak those of the sandwich.
"""

import logging
import warnings
from itertools import combinations, cycle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
from scipy import signal

import pymc_scorematch as pms
from benchmarks import harness

# In Monte Carlo errors. The whole study makes about three thousand comparisons.
LIMIT = 4.5
# A posterior is only nearly normal: so far may its mean lie from the estimate, and its sd from the se, in ses.
SKEW, SPREAD = 0.3, 0.12


def _data(rows=600):
    rng, group = np.random.default_rng(0), np.arange(rows) % 30
    x, trait = rng.normal(size=(2, rows))
    mean = np.exp(1 + 0.3 * x)
    columns = {
        "x": x,
        "g": group,
        "y": rng.negative_binomial(4, 4 / (4 + mean)),
        "k": rng.poisson(np.exp(0.8 + 0.2 * trait)),
        "poisson": rng.poisson(mean),
        "grouped": rng.poisson(mean * np.exp(rng.normal(0, 0.4, 30))[group]),
        "z": rng.poisson(2 * mean) * (rng.random(rows) > 0.3),
        "u": np.abs(rng.normal(2 + 0.3 * x + 0.3 * trait, 0.7)),
        "v": np.abs(rng.normal(2 + 0.3 * trait, 0.5)),
        "t": rng.gamma(5, mean / 5),
    }
    return pd.DataFrame(columns | {item: np.digitize(trait + rng.normal(0, 1.5, rows), [-0.7, 0.7]) for item in "abc"})


DATA = _data()
DESIGN = np.column_stack([np.ones(len(DATA)), DATA["x"]])


def _gamma(mu, shape):
    return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu))


def _by_hand():
    with pm.Model() as model:
        density = pms.CMP(DESIGN @ pm.Normal("beta", 0, 5, shape=2), pm.HalfNormal("nu", 5))
        pms.score_matching("y", density, observed=DATA["y"], loss="efficient")
    return model


def _own_density():
    with pm.Model() as model:
        slope, weight = DESIGN @ pm.Normal("beta", 0, 20, shape=2), pm.HalfNormal("weight", 5)
        pms.score_matching("u", pms.Density(lambda y: slope * y - weight * y**4, support=pms.Reals()), observed=DATA.u)
    return model


def _with_dims():
    with pm.Model(coords={"row": DATA.index, "coef": ["intercept", "x"]}) as model:
        products = pmd.Data("design", DESIGN, dims=("row", "coef")) * pmd.Normal("beta", 0, 5, dims="coef")
        pms.score_matching("y", pms.CMP(products.sum("coef"), pmd.HalfNormal("nu", 5)), observed=DATA["poisson"])
    return model


def _formula(text, family, **options):
    return lambda: pms.Regression(text, DATA, family, **options)


# Each kind of model, and the variables that the sandwich describes, if not all.
MODELS = {
    "By hand": (_by_hand, None),
    "cmp, the paper's loss": (_formula("poisson ~ x", "cmp"), None),
    "cmp_mean, efficient": (_formula("y ~ x", "cmp_mean"), None),
    "negative_binomial, robust": (_formula("y ~ x", "negative_binomial", loss="robust"), ["beta"]),
    "cmp_mean, likelihood": (_formula("y ~ x", "cmp_mean", loss="likelihood"), None),
    "poisson, likelihood": (_formula("y ~ x", "poisson", loss="likelihood"), None),
    "truncated_normal, robust": (_formula("u ~ x", "truncated_normal", loss="robust"), None),
    "Two Gaussians": (_formula("u + v ~ x", "truncated_normal", loss="efficient"), ["beta", "sigma"]),
    "Near a bound": (_formula("poisson ~ x", "negative_binomial", loss=pms.DiscreteLoss("log", (1, 2))), ["beta"]),
    "Groups": (_formula("grouped ~ x + (1 | g)", "poisson"), []),
    "Zero inflation": (_formula("z ~ x", "poisson", zero_inflation="~ 1"), None),
    "Hurdle": (_formula("z ~ x", "poisson", hurdle="~ x"), None),
    "ordinal_graph": (_formula("a + b + c ~ 1", "ordinal_graph"), None),
    "count_graph": (_formula("k + poisson ~ 1", "count_graph", loss="efficient"), None),
    "A user's Family": (_formula("t ~ x", pms.Family(_gamma, mu="log", shape="log")), None),
    "A user's density": (_own_density, None),
    "pymc.dims": (_with_dims, None),
}

ROUTES = {"NUTS": {}, "independence": {"sampler": "independence"}, "nutpie": {"nuts_sampler": "nutpie"}}


def _entries(idata, names):
    """Return draws of shape (entry, chain, draw)."""
    arrays = [idata.posterior[name].to_numpy() for name in names]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=2).transpose(2, 0, 1)


def _moments(entries):
    """Return the means and the sds, and the Monte Carlo errors of both."""
    means, sds = entries.mean(axis=(1, 2)), entries.std(axis=(1, 2))
    # The delta method: an sd moves as the mean of these does.
    squares = (entries - means[:, None, None]) ** 2 / (2 * sds[:, None, None])
    errors = [[np.asarray(az.mcse(entry)).item() for entry in draws] for draws in (entries, squares)]
    return np.array([means, sds]), np.array(errors)


def dependence(entries):
    """Return the largest correlation between two chains' draws, over its error by Bartlett's formula."""
    scores = []
    for chains in entries:
        chains = (chains - chains.mean(axis=1, keepdims=True)) / chains.std(axis=1, keepdims=True)
        count = chains.shape[1]
        lags = np.mean([signal.correlate(chain, chain) for chain in chains], axis=0)[count - 20 : count + 19] / count
        scores += [abs(first @ second) / np.sqrt(count * lags @ lags) for first, second in combinations(chains, 2)]
    return max(scores)


class Contract:
    """One model with its fit, and with plain `pm.sample` on its calibrated copy. `nuts` goes to each run of NUTS."""

    def __init__(self, name, draws, **nuts):
        self.routes = ROUTES | {"NUTS": nuts}
        build, self.described = MODELS[name]
        self.source, self.options = build(), {"draws": draws, "random_seed": 1, "progressbar": False}
        self.is_formula = isinstance(self.source, pms.Regression)
        model = self.source.model if self.is_formula else self.source
        self.names = [rv.name for rv in model.free_RVs]
        calibrated = pms.calibrate(model, random_seed=1, progressbar=False)
        options = self.options | {"chains": 2, "cores": 1, "tune": 500, "random_seed": 2, "nuts_sampler": "pymc"}
        self.plain = _moments(_entries(pm.sample(model=calibrated, **options | nuts), self.names))
        self.fit = self.source.fit() if self.is_formula else pms.fit_map(model, use_prior=False)

    def measure(self, cores, route="NUTS"):
        """Return four figures. The first three should be under `LIMIT`, and the share of divergences under 1%.

        The third is None for a model that the sandwich does not describe.
        """
        options = self.options | {"cores": cores} | self.routes[route]
        idata = self.source.sample(**options) if self.is_formula else pms.sample(model=self.source, **options)
        entries = _entries(idata, self.names)
        (own, errors), (plain, plain_errors) = _moments(entries), self.plain
        apart = np.abs(own - plain) / np.hypot(errors, plain_errors)
        divergent = float(idata.sample_stats["diverging"].mean()) if "diverging" in idata.sample_stats else 0.0
        return dependence(entries), apart.max(), self._from_sandwich(idata), divergent

    def _from_sandwich(self, idata):
        names = list(self.fit.params) if self.described is None else self.described
        if not names:
            return None
        moments, errors = _moments(_entries(idata, names))
        fitted = self.fit.summary(names)[["estimate", "se"]].to_numpy().T
        return max(((np.abs(moments - fitted) - np.outer([SKEW, SPREAD], fitted[1])) / errors).max(), 0)


def holds(figures):
    *errors, divergences = figures
    return all(error is None or error < LIMIT for error in errors) and divergences < 0.01


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, help="run some models")
    options, rows = parser.parse_args(), []
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", pms.BoundaryWarning)
    cores = dict(zip(MODELS, cycle([1, 2, None])))
    # nutpie always compiles, which a quick run has no time for.
    routes = ["NUTS", "independence"] if options.quick else ROUTES
    for name in harness.some(options, [name for name in MODELS if name in options.only]):
        contract = Contract(name, 25, tune=5, max_treedepth=2) if options.quick else Contract(name, 500)
        for route in [route for route in routes if (name, route) != ("Groups", "independence")]:
            figures = contract.measure(cores[name], route)
            cells = ["-" if figure is None else f"{figure:.1f}" for figure in figures[:3]]
            rows.append([name, route, *cells, f"{figures[3]:.1%}", "yes" if holds(figures) else "NO"])
            print(*rows[-1], sep=" | ", flush=True)
    header = ["Model", "Sampler", "Between chains", "From `pm.sample`", "From the sandwich", "Divergent", "Holds"]
    harness.publish(options, "coverage.md", "contract", harness.table(header, rows))
    if not options.quick and any(row[-1] == "NO" for row in rows):
        raise SystemExit("The contract does not hold.")


if __name__ == "__main__":
    main()
