"""The table of models: each family and support is a `Kind`, and each way to vary a model or its data an `Option`.

A new family, support or keyword gets a line here. Every rule then meets it beside every other option.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_scorematch as pms


@dataclass(frozen=True)
class Option:
    """Arguments of `Regression` and of `fit`, or a further `term` of the formula. One with neither shapes the data.

    A model has at most one option of an `axis`. `moves` says what must change without it: the "estimate", the
    "covariance", the "calibration", or nothing. `otherwise` holds the arguments of `fit` that switch it off.
    """

    axis: str
    model: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    term: str = ""
    moves: str | None = "estimate"
    otherwise: dict = field(default_factory=dict)


def of_data(axis):
    return Option(axis, moves=None)


def by_size(y):
    total = y if y.ndim == 1 else y[:, 0] + 2 * y[:, 1]
    return 0.2 * pt.log1p(pt.sqr(total))


def by_cosine(y):
    return 0.3 * pt.cos(y)


def own_loss(kind):
    if kind.is_discrete:
        return pms.DiscreteLoss("log", (1, 2))
    return pms.ContinuousLoss("squared") if "paper" in kind.takes else pms.MovesLoss("log", (0.1, 0.3))


# A value that is a function of the kind is wrapped in `PerKind`.
@dataclass(frozen=True)
class PerKind:
    value: Callable


@dataclass(frozen=True)
class PerData:
    """A value that is a function of the data frame."""

    value: Callable


def chain(data):
    """Join the rows that follow each other in time, wherever they stand in the frame."""
    return pms.neighbours(data["t"], 1)


# Stands for a start near the estimate. From far away, whether a search arrives is a matter of its last digits.
NEAR = object()

OPTIONS = {
    **{name: Option("loss", {"loss": name}) for name in ("paper", "efficient", "robust", "moves", "likelihood")},
    "own loss": Option("loss", {"loss": PerKind(own_loss)}),
    "frequencies": Option("weights", {"weights": "w", "weight_type": "frequency"}),
    "sampling weights": Option("weights", {"weights": "s", "weight_type": "sampling"}),
    "clusters": Option("units", {"cluster": "c"}, moves="covariance"),
    "neighbours": Option("units", {"neighbours": PerData(chain)}, moves="covariance"),
    "field": Option("units", {"field": PerData(chain)}),
    "group term": Option("groups", term="(1 | g)"),
    **{
        name: Option("covariance", fit={"cov_type": name}, moves="covariance", otherwise={"cov_type": "HC0"})
        for name in ("HC1", "HC3")
    },
    "dispersion": Option("side", {"dispersion": "~ f"}),
    "formula for a parameter": Option("side", {"formulas": PerKind(lambda kind: {kind.spread or "nu": "~ f"})}),
    "root": Option("root", {"formulas": {"root": "~ 1"}}),
    "named nodes": Option("nodes", {"nodes": {"d": "normal"}}),
    "detection limit": Option("zeros", {"detection_limit": 0.003}, moves=None),
    "edges": Option("edges", {"edges": "~ f"}),
    "zero inflation": Option("zeros", {"zero_inflation": "~ 1"}),
    "hurdle": Option("zeros", {"hurdle": "~ f"}),
    "lower bound": Option("bound", {"lower": "lower"}),
    "upper bound": Option("bound", {"upper": "upper"}),
    "size bias": Option("bias", {"log_weight": PerKind(lambda kind: kind.log_weight)}),
    "length bias": Option("bias", {"log_weight": pt.log}),
    "offset": Option("offset", {"offset": "o"}),
    "context": Option("context", {"context": {"wave": np.sin}}, term="wave(z)"),
    "priors": Option("priors", {"priors": {}}),
    "priors by name": Option("priors", {"priors": {"x": pm.StudentT.dist(3, mu=0, sigma=5)}}),
    "priors, one rate": Option("priors", {"priors": {}}, {"calibration": "magnitude"}),
    "priors, no rate": Option("priors", {"priors": {}}, {"calibration": None}),
    "priors unused": Option("priors", {"priors": {}}, {"use_prior": False}, moves=None),
    "horseshoe": Option("priors", {"priors": {"interaction": "horseshoe"}}),
    "start": Option("start", fit={"initvals": NEAR}, moves=None),
    "dropped rows": Option("gaps", {"dropna": True}),
    "missing items": Option("gaps", {"missing": "integrate"}),
    "many missing items": Option("gaps", {"missing": "integrate"}),
    "sharp": of_data("spread"),
    "diffuse": of_data("spread"),
    "millions": of_data("covariate"),
    "skewed": of_data("covariate"),
    "steep": of_data("covariate"),
    "rounded": of_data("digits"),
    "few rows": of_data("rows"),
}

# Pairs that the package may refuse. They meet on their own, so that a refusal hides no other pair.
CLASHES = {
    frozenset(pair)
    for firsts, seconds in [
        (["group term"], ["sampling weights", "priors", "priors by name", "priors, one rate", "priors, no rate"]),
        (["size bias", "length bias"], ["likelihood", "missing items", "many missing items"]),
        (["neighbours", "field"], ["frequencies", "group term", "missing items", "many missing items"]),
        (["field"], ["likelihood", "size bias", "length bias", "zero inflation", "hurdle"]),
        (["start"], ["missing items", "many missing items"]),
        (["zero inflation", "hurdle"], ["lower bound", "length bias"]),
    ]
    for pair in product(firsts, seconds)
}

ANY = {
    *("efficient", "robust", "moves", "own loss", "frequencies", "sampling weights", "clusters", "HC1", "HC3"),
    *("size bias", "offset", "context", "priors", "priors, one rate", "priors, no rate", "priors unused", "start"),
    *("neighbours", "priors by name", "dropped rows", "sharp", "diffuse", "millions", "skewed", "few rows"),
}
ONE_ON_A_BOX = ANY | {"field", "paper", "group term", "lower bound", "upper bound"}
COUNT = ONE_ON_A_BOX | {"likelihood", "zero inflation", "hurdle", "length bias"}
TWO_PARAMETERS = {"dispersion", "formula for a parameter"}
CURVED = ANY | {"rounded"}
NETWORK = ANY | {"paper", "edges", "horseshoe"}
ITEMS = NETWORK | {"missing items"}


@dataclass(frozen=True)
class Kind:
    """A family or a support, with the options that it `takes`.

    `draw(rng, eta, precision)` gives responses at the linear predictors eta, whose intercepts lie between the `levels`.
    A precision of 1 is ordinary. `density(eta, spread)` is the same model by hand, unless the family's predictor is
    not eta. `spread` names its second parameter if it has one.
    """

    family: str | pms.Family
    takes: set
    draw: Callable
    density: Callable | None
    spread: str | None = None
    responses: str = "y"
    levels: tuple = (0.5, 2.0)
    is_discrete: bool = False
    log_weight: Callable = by_size


def counts(rng, eta, precision):
    """Counts are sharp where they are large."""
    mean = np.exp(eta) * precision**0.7
    return rng.poisson(mean * rng.gamma(5 + precision, 1 / (5 + precision), eta.shape))


def positive_normals(rng, eta, precision):
    sd = precision**-0.5
    return stats.truncnorm.rvs(-eta / sd, np.inf, eta, sd, random_state=rng)


def with_shared_trait(draw):
    def several(rng, eta, precision):
        return draw(rng, eta + 0.3 * rng.normal(size=(len(eta), 1)) / max(precision, 1) ** 0.5, precision)

    return several


def items(levels):
    def draw(rng, eta, precision):
        latent = eta + min(precision, 4) ** 0.5 * rng.normal(size=(len(eta), 1)) + rng.logistic(size=eta.shape)
        return np.digitize(latent, np.linspace(-3, 3, levels + 1)[1:-1])

    return draw


def interactions(size):
    upper = pt.zeros((size, size))
    return upper[np.triu_indices(size, 1)].set(pm.Flat("interaction", shape=size * (size - 1) // 2))


def item_network(levels):
    def density(eta, spread):
        size = eta.type.shape[1]
        # The intercept is the first threshold.
        steps = pt.concatenate([pt.zeros((size, 2)), pm.Flat("steps", shape=(size, levels - 2))], axis=1)
        return pms.OrdinalGraph(steps + eta[:, :, None] * np.arange(levels), interactions(size))

    return density


def binary_network(eta, spread):
    return pms.OrdinalGraph(eta[:, :, None] * np.arange(2), interactions(eta.type.shape[1]))


def mixed(rng, eta, precision):
    """A binary, a normal and a count node. The count always has a 0, and a range too wide for an item."""
    eta = eta + 0.3 * rng.normal(size=(len(eta), 1))
    count = counts(rng, eta[:, 2], 1.0)
    count[np.argsort(count)[[0, -1]]] = 0, max(count.max(), 12)
    return np.column_stack([items(2)(rng, eta[:, :1] - 1, 1.0), rng.normal(eta[:, 1], precision**-0.5), count])


def mixed_network(eta, spread):
    own = {"nu": pm.HalfFlat("nu"), "root": pm.Flat("root"), "precision": pm.HalfFlat("precision")}
    return pms.MixedGraph(["ordinal", "normal", "count"], eta, interactions(3), **own)


def gaussian_network(eta, spread):
    joined = interactions(3)
    return pms.TruncatedMvNormal(eta, pt.diag(pm.HalfFlat("precision", shape=3)) + joined + joined.T)


def count_network(eta, spread):
    return pms.CountGraph(eta, pm.HalfFlat("nu", shape=3), interactions(3))


def gamma(mu, shape):
    return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu))


def binomial(logit):
    def logp(y, logit):
        return y * logit - pt.gammaln(y + 1) - pt.gammaln(13 - y)

    return pms.Density(logp, logit, support=pms.Integers(0, 12))


def logistic(mu, scale):
    return pms.Density(lambda y, m, s: -pt.softplus((y - m) / s) - pt.softplus((m - y) / s), mu, scale, support=REALS)


def von_mises(mu, kappa):
    return pms.Density(lambda y, m, k: k * pt.cos(y - m), mu, kappa, support=pms.Circle())


def fisher(natural):
    return pms.Density(lambda y, each: (y * each).sum(axis=1), natural, support=pms.Sphere())


def dirichlet(alpha):
    return pms.Density.from_dist(pm.Dirichlet.dist(alpha), pms.Simplex())


def in_disc(points):
    return (points**2).sum(axis=1) < 4


def gaussian_in_disc(mu, sd):
    return pms.Density(lambda y, m, s: -pt.sqr(y - m).sum(axis=1) / (2 * s**2), mu, sd, support=DISC)


def flag_and_marker(natural):
    support = pms.Columns(pms.Integers(0, 1), pms.Reals())
    return pms.Density(lambda y, each: (y * each).sum(axis=1) - pt.sqr(y[:, 1]) / 2, natural, support=support)


class Hours(pms.Support):
    discrete = True
    diameter = 11
    examples = (0, 12)

    def contains(self, y):
        return (y >= 0) & (y < 24) & pt.eq(y, pt.floor(y))

    def moves(self, y, size):
        return [pms.Move((y + size) % 24), pms.Move((y - size) % 24)]


def daily(pull):
    return pms.Density(lambda y, each: each * pt.cos(np.pi * y / 12), pull, support=Hours())


REALS, DISC = pms.Reals(), pms.Region(in_disc)


def draw_directions(rng, eta, precision):
    natural = 3 * precision * eta
    lengths = np.linalg.norm(natural, axis=1)
    pairs = zip(natural / lengths[:, None], lengths, strict=True)
    return np.array([stats.vonmises_fisher(mean, kappa).rvs(random_state=rng)[0] for mean, kappa in pairs])


def draw_shares(rng, eta, precision):
    parts = rng.gamma(np.exp(eta) * max(precision, 0.5))
    return parts / parts.sum(axis=1, keepdims=True)


def draw_in_disc(rng, eta, precision):
    tries = rng.normal(np.clip(eta, -1.2, 1.2), max(precision, 0.6) ** -0.5, (100, *eta.shape))
    return tries[((tries**2).sum(axis=2) < 3.9).argmax(axis=0), np.arange(len(eta))]


def draw_flag_and_marker(rng, eta, precision):
    return np.column_stack([rng.random(len(eta)) < special.expit(eta[:, 0]), rng.normal(eta[:, 1])])


def draw_hours(rng, eta, precision):
    log_mass = eta[:, None] * np.cos(np.pi * np.arange(24) / 12)
    return (log_mass + rng.gumbel(size=log_mass.shape)).argmax(axis=1)


def count_kind(family, density, spread=None):
    return Kind(family, COUNT | (TWO_PARAMETERS if spread else set()), counts, density, spread, is_discrete=True)


KINDS = {
    "cmp": count_kind("cmp", pms.CMP, "nu"),
    "cmp_mean": count_kind("cmp_mean", pms.MeanCMP, "nu"),
    "negative_binomial": count_kind("negative_binomial", pms.NegativeBinomial, "alpha"),
    "poisson": count_kind("poisson", lambda eta, spread: pms.Poisson(eta)),
    "bernoulli": Kind(
        "bernoulli",
        ANY | {"field", "paper", "group term", "likelihood"},
        lambda rng, eta, precision: rng.logistic(size=eta.shape) < eta,
        lambda eta, spread: pms.Bernoulli(eta),
        levels=(-1, 1),
        is_discrete=True,
    ),
    "truncated_normal": Kind(
        "truncated_normal",
        ONE_ON_A_BOX | TWO_PARAMETERS | {"likelihood", "length bias", "rounded"},
        positive_normals,
        pms.TruncatedNormal,
        "sigma",
    ),
    "Gaussian network": Kind(
        "truncated_normal",
        ANY | {"paper", "rounded", "upper bound"},
        with_shared_trait(positive_normals),
        gaussian_network,
        responses="a + b + d",
    ),
    "count network": Kind(
        "count_graph",
        NETWORK | {"root"},
        with_shared_trait(counts),
        count_network,
        responses="a + b + d",
        is_discrete=True,
    ),
    "mixed items": Kind(
        "mixed_graph", NETWORK | {"named nodes"}, mixed, mixed_network, responses="a + b + d", is_discrete=True
    ),
    "binary items": Kind(
        "ordinal_graph", ITEMS, items(2), binary_network, responses="a + b + d + e", levels=(-1, 1), is_discrete=True
    ),
    "ordinal items": Kind(
        "ordinal_graph",
        ITEMS | {"many missing items"},
        items(4),
        item_network(4),
        responses="a + b + d + e",
        levels=(-0.5, 0.5),
        is_discrete=True,
    ),
    "gamma": Kind(
        pms.Family(gamma, mu="log", shape="log"),
        ONE_ON_A_BOX | {"formula for a parameter", "length bias"},
        lambda rng, eta, precision: rng.gamma(4 * precision, np.exp(eta) / (4 * precision)),
        lambda eta, spread: gamma(pt.exp(eta), spread),
        "shape",
    ),
    "binomial": Kind(
        pms.Family(binomial, logit="identity"),
        ONE_ON_A_BOX - {"sharp", "diffuse"},
        lambda rng, eta, precision: rng.binomial(12, special.expit(eta)),
        lambda eta, spread: binomial(eta),
        levels=(-1, 1),
        is_discrete=True,
    ),
    "logistic": Kind(
        pms.Family(logistic, mu="identity", scale="log"),
        ONE_ON_A_BOX | {"formula for a parameter", "rounded"},
        lambda rng, eta, precision: rng.logistic(eta, precision**-0.5),
        logistic,
        "scale",
        levels=(-20, 20),
    ),
    "angles": Kind(
        pms.Family(von_mises, mu="identity", kappa="log"),
        CURVED | {"paper", "formula for a parameter", "steep"},
        lambda rng, eta, precision: rng.vonmises(eta, 5 * precision),
        von_mises,
        "kappa",
        levels=(-np.pi, np.pi),
        log_weight=by_cosine,
    ),
    "directions": Kind(
        pms.Family(fisher, natural="identity"),
        CURVED,
        draw_directions,
        lambda eta, spread: fisher(eta),
        responses="a + b + d",
        levels=(-2, 2),
    ),
    "shares": Kind(
        pms.Family(dirichlet, alpha="log"),
        CURVED,
        draw_shares,
        lambda eta, spread: dirichlet(pt.exp(eta)),
        responses="a + b + d",
        levels=(0, 2.5),
    ),
    "von_mises": Kind(
        "von_mises",
        CURVED | TWO_PARAMETERS | {"paper", "likelihood", "field"},
        lambda rng, eta, precision: rng.vonmises(eta, 5 * precision),
        None,
        "kappa",
        levels=(-np.pi, np.pi),
        log_weight=by_cosine,
    ),
    "von_mises_fisher": Kind(
        "von_mises_fisher",
        CURVED | {"likelihood"},
        draw_directions,
        lambda eta, spread: pms.VonMisesFisher(eta),
        responses="a + b + d",
        levels=(-2, 2),
    ),
    "dirichlet": Kind(
        "dirichlet",
        CURVED | {"likelihood", "dispersion", "detection limit"},
        draw_shares,
        None,
        "phi",
        responses="a + b + d",
        levels=(0, 2.5),
    ),
    "region": Kind(
        pms.Family(gaussian_in_disc, mu="identity", sd="log"),
        CURVED | {"formula for a parameter"},
        draw_in_disc,
        gaussian_in_disc,
        "sd",
        responses="a + b",
        levels=(-0.5, 0.5),
    ),
    "mixed columns": Kind(
        pms.Family(flag_and_marker, natural="identity"),
        CURVED - {"sharp", "diffuse"},
        draw_flag_and_marker,
        lambda eta, spread: flag_and_marker(eta),
        responses="a + b",
        levels=(-1, 1),
    ),
    "own support": Kind(
        pms.Family(daily, pull="identity"),
        ANY - {"sharp", "diffuse"},
        draw_hours,
        lambda eta, spread: daily(eta),
        is_discrete=True,
    ),
}
