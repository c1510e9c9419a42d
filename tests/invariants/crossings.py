"""Cross the kinds with the options so that every pair meets, and turn a crossing into data and a model."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_scorematch as pms
from tests.invariants.models import CLASHES, KINDS, NEAR, OPTIONS, PerData, PerKind, chain

# More options at once would make a failure slow to shrink, and a refusal likely.
MOST_OPTIONS = 6
PRECISIONS = {"sharp": 1000.0, "diffuse": 0.2}


def go_together(first, second):
    return OPTIONS[first].axis != OPTIONS[second].axis and {first, second} not in CLASHES


def pairs_in(kind, options):
    return {frozenset(pair) for pair in combinations([kind, *options], 2)}


def wanted_pairs():
    """Return each kind with each option that it takes, and each two options that some kind takes together."""
    wanted = set()
    for name, kind in KINDS.items():
        wanted |= {frozenset([name, option]) for option in kind.takes}
        wanted |= {frozenset(pair) for pair in combinations(kind.takes, 2) if go_together(*pair)}
    return wanted


def covering(seed, pairs=None):
    """Return (kind, options) in which some pairs meet, or all wanted. Each grows greedily from a pair that has not."""
    rng, unmet, found = np.random.default_rng(seed), set(pairs or wanted_pairs()), []
    while unmet:
        pair = sorted(map(sorted, unmet))[rng.integers(len(unmet))]
        options = [name for name in pair if name in OPTIONS]
        kinds = [name for name in pair if name in KINDS] or [n for n, k in KINDS.items() if k.takes >= set(options)]
        kind = kinds[rng.integers(len(kinds))]
        while len(options) < MOST_OPTIONS:
            others = rng.permutation(sorted(KINDS[kind].takes)).tolist()
            others = [other for other in others if all(go_together(other, each) for each in options)]
            gains = [sum(frozenset([other, each]) in unmet for each in (kind, *options)) for other in others]
            if not max(gains):
                break
            options.append(others[np.argmax(gains)])
        unmet -= pairs_in(kind, options)
        found.append((kind, tuple(sorted(options))))
    return found


def misfits():
    """Return each kind with each option that it does not take, and with each clash. These may be refused."""
    found = []
    for name, kind in KINDS.items():
        found += [(name, (option,)) for option, each in OPTIONS.items() if option not in kind.takes and each.moves]
        found += sorted((name, tuple(sorted(clash))) for clash in CLASHES if clash <= kind.takes)
    return found


@dataclass(frozen=True)
class Case:
    """A model and its data. `truth` holds the coefficients that made the data, and `new` some rows to predict."""

    name: str
    options: tuple
    data: pd.DataFrame
    new: pd.DataFrame
    truth: dict
    # Arguments that take the place of the options' own.
    model_changes: tuple = ()
    fit_changes: tuple = ()

    @property
    def kind(self):
        return KINDS[self.name]

    @property
    def responses(self):
        return self.kind.responses.split(" + ")

    @property
    def formula(self):
        terms = [OPTIONS[name].term for name in self.options if OPTIONS[name].term]
        return f"{self.kind.responses} ~ {' + '.join(['x', 'f', *terms])}"

    def _arguments(self, part):
        given = {key: value for name in self.options for key, value in getattr(OPTIONS[name], part).items()}
        given = {key: value.value(self.data) if isinstance(value, PerData) else value for key, value in given.items()}
        return {key: value.value(self.kind) if isinstance(value, PerKind) else value for key, value in given.items()}

    @property
    def arguments(self):
        return self._arguments("model") | dict(self.model_changes)

    @property
    def settings(self):
        given = self._arguments("fit") | dict(self.fit_changes)
        return given | {"initvals": self._near_start} if given.get("initvals") is NEAR else given

    @cached_property
    def _near_start(self):
        with warnings.catch_warnings(action="ignore"):
            return {"beta": 0.95 * self.without("start").fit.params["beta"].to_numpy()}

    def slopes(self, table):
        """Return the labels of the slopes in x that a table has. Log ratios have none for the first response."""
        return [label for label in self.truth if label.endswith("x]") and label in table.index]

    def has(self, *options):
        return any(option in self.options for option in options)

    def without(self, *options):
        """Return the same data under a model that lacks some options."""
        undone = [pair for name in options if self.has(name) for pair in OPTIONS[name].otherwise.items()]
        kept = tuple(name for name in self.options if name not in options)
        return replace(self, options=kept, fit_changes=(*self.fit_changes, *undone))

    @cached_property
    def regression(self):
        return pms.Regression(self.formula, self.data, self.kind.family, **self.arguments)

    @cached_property
    def fit(self):
        return self.regression.fit(progressbar=False, **self.settings)

    @property
    def fitted_rows(self):
        return self.data.dropna() if self.has("dropped rows") else self.data

    @property
    def calibration(self):
        """The arguments by which `sample` and `fit_map` describe `regression.model` as `fit` does the regression."""
        given = {key: value for key, value in self.without("start").settings.items() if key != "use_prior"}
        given |= {"neighbours": chain(self.fitted_rows)} if self.has("neighbours") else {}
        return given | ({"cluster": self.fitted_rows["c"].to_numpy()} if self.has("clusters") else {})

    def by_hand(self, predictor=None):
        """Return the model as a user would write it in PyMC. `predictor(x)` may add to the linear predictor."""
        data, given, size = self.fitted_rows, self.arguments, len(self.responses)
        contrast = (data["f"] == "v").to_numpy(float)
        design = np.column_stack([np.ones(len(data)), data["x"], contrast])
        with pm.Model(coords={"response": self.responses, "coef": ["Intercept", "x", "f[T.v]"]}) as model:
            eta = design @ pm.Flat("beta", dims=("response", "coef") if size > 1 else "coef").T
            for extra in [data["o"].to_numpy()] * self.has("offset") + ([predictor(design[:, 1])] if predictor else []):
                eta = eta + (extra if size == 1 else extra[:, None])
            eta = eta if size == 1 else pt.specify_shape(eta, (None, size))
            if self.has("dispersion", "formula for a parameter"):
                spread = pt.exp(pm.Flat("log_spread") + pm.Flat("change") * contrast)
            else:
                spread = self.kind.spread and pm.HalfFlat(self.kind.spread)
            density = self.kind.density(eta, spread)
            if isinstance(density, pms.MixedGraph):
                # By hand the moves of a normal node have the unit that the user gives them.
                vars(density)["support"] = self.without("named nodes").regression._rows.support
            if self.has("lower bound", "upper bound"):
                bounds = zip(("lower", "upper"), density.support.limits(), strict=True)
                density = density.between(*(data[side].iloc[0] if side in given else own for side, own in bounds))
            if self.has("zero inflation"):
                density = pms.ZeroInflated(density, pm.Flat("delta"))
            if self.has("hurdle"):
                density = pms.Hurdle(density, pm.Flat("delta") + pm.Flat("delta_change") * contrast)
            if "log_weight" in given:
                density = pms.Weighted(density, given["log_weight"])
            weights = (
                {"weights": data[given["weights"]], "weight_type": given["weight_type"]} if "weights" in given else {}
            )
            default = "efficient" if isinstance(self.kind.family, pms.Family) or "items" in self.name else None
            pms.score_matching("y", density, observed=data[self.responses], loss=given.get("loss", default), **weights)
        return model


# What `Case.by_hand` leaves out.
NOT_BY_HAND = (
    "named nodes",
    "field",
    "group term",
    "edges",
    "root",
    "context",
    "missing items",
    "many missing items",
    "horseshoe",
)


def _covariates(options, rng):
    rows = 32 if "few rows" in options else 240
    standard = rng.lognormal(0, 0.7, rows) - 1.3 if "skewed" in options else rng.normal(size=rows)
    group = np.arange(rows) // 4 if "few rows" in options else np.arange(rows) // 8
    columns = {
        "x": standard,
        "f": np.resize(["u", "v"], rows),
        "z": rng.normal(size=rows),
        "g": group,
        "t": np.arange(rows),
    }
    columns |= {"c": group // 2 if "group term" in options else np.arange(rows) // 2, "o": rng.normal(0, 0.2, rows)}
    # A few frequencies are large, as in a table of counts.
    columns |= {"w": rng.choice([1, 2, 3, 20], rows, p=[0.5, 0.3, 0.17, 0.03]), "s": rng.uniform(50, 150, rows)}
    return pd.DataFrame(columns)


def _with_options(data, responses, kind, options, rng):
    """Give the responses the digits, zeros, bounds and gaps that some options need."""
    y = data[responses].to_numpy()
    if "rounded" in options:
        y = y.round(2)
    if "zero inflation" in options or "hurdle" in options:
        y = y * (rng.random((len(y), 1)) > 0.3)
    data[responses] = y
    low, high = np.quantile(y, [0.1, 0.93], method="nearest")
    margin = 0 if kind.is_discrete else 1e-3 * y.std()
    data["lower"], data["upper"] = max(low, 1) if kind.is_discrete else low + margin, high + margin
    kept = np.ones(len(y), dtype=bool)
    kept &= (y >= data[["lower"]].to_numpy()).all(axis=1) | ("lower bound" not in options)
    kept &= (y <= data[["upper"]].to_numpy()).all(axis=1) | ("upper bound" not in options)
    kept &= (y > 0).all(axis=1) | ("length bias" not in options)
    data = data[kept].reset_index(drop=True)
    if "dropped rows" in options:
        data.loc[rng.random(len(data)) < 0.1, "x"] = np.nan
    if "missing items" in options:
        data[responses[0]] = data[responses[0]].mask(rng.random(len(data)) < 0.2)
    if "many missing items" in options:
        data[responses[:3]] = data[responses[:3]].mask(np.tile(rng.random((len(data), 1)) < 0.25, len(responses[:3])))
    return data


def make_case(name, options, seed):
    """Draw coefficients at random, and data at them."""
    kind, rng = KINDS[name], np.random.default_rng(seed)
    responses = kind.responses.split(" + ")
    data = _covariates(options, rng)
    intercepts = rng.uniform(*kind.levels, len(responses))
    slopes = rng.uniform(-0.4, 0.4, len(responses)) * (10 if "steep" in options else 1)
    shifts = data["o"] * ("offset" in options) + rng.normal(0, 0.4, len(data))[data["g"]] * ("group term" in options)
    eta = intercepts + np.outer(data["x"], slopes) + shifts.to_numpy()[:, None]
    precision = next((PRECISIONS[option] for option in options if option in PRECISIONS), 1.0)
    data[responses] = kind.draw(rng, eta[:, 0] if len(responses) == 1 else eta, precision).reshape(eta.shape)
    if "millions" in options:
        data["x"] = 1e6 * (data["x"] + 30)
        intercepts, slopes = intercepts - 30 * slopes, slopes / 1e6
    data = _with_options(data, responses, kind, options, rng)
    prefixes = [""] if len(responses) == 1 else [f"{response}, " for response in responses]
    truth = {}
    for prefix, intercept, slope in zip(prefixes, intercepts, slopes, strict=True):
        truth |= {f"beta[{prefix}Intercept]": intercept, f"beta[{prefix}x]": slope, f"beta[{prefix}f[T.v]]": 0.0}
    return Case(name, tuple(options), data, data.dropna().head(3), truth)
