"""The table of verbs: each public function and method, and what each of its keywords must do.

A new verb or keyword gets a line here. Every rule then meets it on every kind of model.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import matplotlib.pyplot as plt
import numpy as np

import pymc_scorematch as pms
from pymc_scorematch.symbolic.program import evaluate
from tests.invariants.models import PerKind


@dataclass(frozen=True)
class Verb:
    """`call(case, **keywords)` uses the public `function`.

    The result must differ under each keyword in `changes`, unless that is refused, and be the same under those in
    `keeps`. Those in `accepts` matter only to some models. `sees` says which options must reach the result: see
    `Option.moves`. A result that `is_exact` has no random numbers, and one that `has_coefficients` changes with the
    covariates' units. A `slow` verb compiles.
    """

    function: Callable
    call: Callable
    changes: dict = field(default_factory=dict)
    keeps: dict = field(default_factory=dict)
    accepts: dict = field(default_factory=dict)
    sees: tuple = ("estimate", "covariance")
    ignores: tuple = ()
    is_exact: bool = False
    has_coefficients: bool = True
    is_slow: bool = False


ESTIMATE = ("estimate",)
QUIET = {"random_seed": 0, "progressbar": False}
BAR, SEED, LEVEL = {"progressbar": True}, {"random_seed": 1}, {"ci_prob": 0.5}
AXES = {"ax": PerKind(lambda kind: plt.subplots()[1])}
THREADS = {"executor": PerKind(lambda kind: ThreadPoolExecutor(1))}
BETA = {"var_names": "beta"}
TERM, MODEL = {"term": "y"}, {"model": None}
OVER_ROWS = {"new_data": None, "offset": [1.0, 2.0, 3.0], "draws": 100, **SEED, **BAR}
CHECKS = pms.pit, pms.quantile_residuals, pms.plot_pit, pms.plot_residuals, pms.plot_rootogram
PRIORS = ("priors", "priors by name", "priors, one rate", "priors, no rate")


def normal_draws(case, **keywords):
    return case.fit.to_arviz(**{"draws": 20, "chains": 2, "random_seed": 0} | keywords)


def sampler_arguments(case):
    return {key: value for key, value in case.settings.items() if key != "use_prior"} | {"quiet": True, **QUIET}


def posterior(case, **keywords):
    given = {"draws": 50, "chains": 2, "sampler": "independence"}
    return case.regression.sample(**sampler_arguments(case) | given | keywords)


def by_nuts(case, **keywords):
    given = {"draws": 10, "tune": 10, "chains": 1, "compute_convergence_checks": False, "nuts": {"max_treedepth": 4}}
    return case.regression.sample(**sampler_arguments(case) | given | keywords)


def posterior_of_model(case, **keywords):
    given = {"draws": 50, "chains": 2, "sampler": "independence", "quiet": True, "model": case.regression.model}
    return pms.sample(**QUIET | case.calibration | given | keywords)


def fit_of_model(case, **keywords):
    use_prior = case.settings.get("use_prior", "priors" in case.arguments)
    given = {"model": case.regression.model, "use_prior": use_prior, "progressbar": False}
    return pms.fit_map(**case.calibration | given | keywords).summary("beta")


def calibrated_posterior(case, **keywords):
    given = {key: value for key, value in case.calibration.items() if key != "calibration"}
    if case.has("group term"):
        return None  # Its pilot run compiles, and is the work of "sample by NUTS".
    model = pms.calibrate(**{"model": case.regression.model} | QUIET | given | keywords)
    return pms.sample(50, chains=2, sampler="independence", model=model, quiet=True, **QUIET)


def predict(case, result=None, **keywords):
    return case.regression.predict(result or case.fit, **{"new_data": case.new} | QUIET | keywords)


def over_groups(case):
    """Under a size bias, the mean over all groups sums very long tables, which may be refused."""
    return {"groups": "seen"} if case.has("group term") and "log_weight" in case.arguments else {}


def averaged(case):
    # An average over all rows is slow unless their means have a closed form, and says little more than one over a few.
    is_quick = isinstance(case.kind.family, str) and len(case.responses) == 1 and not case.has("group term")
    rows = {} if is_quick and "log_weight" not in case.arguments else {"new_data": case.new.drop(columns=["w", "s"])}
    return {"random_seed": 0} | rows | over_groups(case)


def marginal_effects(case, **keywords):
    return case.regression.marginal_effects(case.fit, **averaged(case) | {"columns": "f"} | keywords)


def means(case, **keywords):
    return case.regression.means(case.fit, **averaged(case) | {"by": "f"} | keywords)


def contrasts(case, **keywords):
    return case.regression.contrasts(case.fit, "f", **averaged(case) | keywords)


def derive(case, result=None, **keywords):
    return pms.derive(result or case.fit, lambda variables: np.tanh(variables["beta"] / 100), **keywords)


def on_posterior(function, **given):
    """A posterior is made anew for each call, so the verb gets its model with it."""
    return lambda case, **keywords: function(posterior(case), **{"model": case.regression} | given | keywords)


def compare_posterior(case, **keywords):
    return pms.compare({"only": (posterior(case), case.regression)}, **keywords)


def prior_predictive(case, **keywords):
    return pms.sample_prior_predictive(**{"draws": 2, "model": case.regression} | QUIET | keywords)["prior_predictive"]


def plot_mean(case, **keywords):
    given = {"random_seed": 0} | dict.fromkeys(over_groups(case), "typical")
    return pms.plot_mean(case.regression, case.fit, "f", **given | keywords)


def predictive(case, **keywords):
    given = {"model": case.regression.model, "draws": 1}
    drawn = pms.sample_posterior_predictive(posterior(case, chains=1), **QUIET | given | keywords)
    return drawn["predictions" if keywords.get("predictions") else "posterior_predictive"]


def replicates(case, **keywords):
    return pms.bootstrap(case.fit, **{"replicates": 3, "kind": "rows"} | QUIET | keywords)


def slope_test(case, **keywords):
    return case.fit.wald_test(dict.fromkeys(case.slopes(case.fit.summary()), 0), **keywords)


def edges(case, **keywords):
    return case.regression.network(case.fit, **keywords)


def evidence(case, **keywords):
    return case.regression.select_edges(case.fit, **{"draws": 100} | keywords)


def on_evidence(method):
    def call(case, **keywords):
        return method(evidence(case), **keywords)

    return call


def plain_density(case):
    """Return the density of some rows at numbers, for the kinds whose density makes no variables of its own."""
    if "network" in case.name or "items" in case.name or not case.kind.density:
        return None
    size = len(case.responses)
    return case.kind.density(np.full((3, size) if size > 1 else 3, 0.5), 1.5)


def simulate(case, **keywords):
    density = plain_density(case)
    return density and pms.simulate(density, **{"random_seed": 0, "size": (20, 3)} | keywords)


def pointwise_loss(case, **keywords):
    density = plain_density(case)
    return density and evaluate([pms.pointwise_loss(density, case.new[case.responses], **keywords)])[0]


def on_fit(function, **given):
    return lambda case, **keywords: function(case.fit, **given | keywords)


VERBS = {
    "fit": Verb(
        pms.Regression.fit,
        lambda case, **keywords: case.regression.fit(**{"progressbar": False} | case.settings | keywords).summary(),
        keeps=BAR,
        is_exact=True,
    ),
    "fit_map": Verb(pms.fit_map, fit_of_model, keeps=BAR, accepts={"initvals": {"beta": 0}, "model": None}),
    "summary": Verb(pms.Fit.summary, on_fit(pms.Fit.summary), changes=LEVEL, accepts=BETA, is_exact=True),
    "covariance": Verb(pms.Fit.covariance, on_fit(pms.Fit.covariance, var_names="beta")),
    "wald_test": Verb(pms.Fit.wald_test, slope_test, accepts=LEVEL, is_exact=True, has_coefficients=False),
    "wald_test_terms": Verb(
        pms.Regression.wald_test_terms, lambda case: case.regression.wald_test_terms(case.fit), is_exact=True
    ),
    "derive": Verb(pms.derive, derive, changes=LEVEL, is_exact=True),
    "derive from draws": Verb(
        pms.derive, lambda case, **keywords: derive(case, normal_draws(case), **keywords), changes={"draws": 5}
    ),
    "to_arviz": Verb(pms.Fit.to_arviz, normal_draws, changes={"draws": 5, "chains": 1, **SEED}),
    "linear predictor": Verb(
        pms.Regression.predict,
        lambda case, **keywords: predict(case, kind="linear", **keywords),
        changes={"new_data": None, "offset": [1.0, 2.0, 3.0], "groups": "typical", **LEVEL},
        is_exact=True,
        has_coefficients=False,
    ),
    "predict": Verb(
        pms.Regression.predict,
        predict,
        changes={"kind": "zero"},
        keeps=BAR,
        is_exact=True,
        has_coefficients=False,
    ),
    "predict parts": Verb(
        pms.Regression.predict,
        lambda case, **keywords: predict(case, **{"kind": "conditional"} | keywords),
        changes={"kind": "extra_zero"},
        is_exact=True,
        has_coefficients=False,
    ),
    "predict draws": Verb(
        pms.Regression.predict,
        lambda case, **keywords: predict(case, **{"kind": "draws", "draws": 50} | keywords),
        changes={"draws": 5, **SEED},
        sees=(),
    ),
    "predict from draws": Verb(
        pms.Regression.predict,
        lambda case, **keywords: predict(case, normal_draws(case), kind="linear", **keywords),
        changes={"draws": 5},
    ),
    "marginal_effects": Verb(
        pms.Regression.marginal_effects,
        marginal_effects,
        changes={"columns": "x", "kind": "zero", "groups": "typical", **LEVEL},
        accepts=OVER_ROWS,
        is_exact=True,
        has_coefficients=False,
    ),
    "means": Verb(
        pms.Regression.means,
        means,
        changes={"by": None, "at": {"x": 0.123}, "kind": "linear", "groups": "typical", **LEVEL},
        accepts=OVER_ROWS,
        is_exact=True,
        has_coefficients=False,
    ),
    "contrasts": Verb(
        pms.Regression.contrasts,
        contrasts,
        changes={"at": {"x": [0.1, 0.2]}, "scale": "ratio", "kind": "zero", "groups": "typical", **LEVEL},
        accepts={"by": "g", "between": "sequential", "adjust": "fdr", **OVER_ROWS},
        is_exact=True,
        has_coefficients=False,
    ),
    "network": Verb(
        pms.Regression.network,
        edges,
        changes={"at": {"f": "v"}, **LEVEL},
        accepts={"adjust": "fdr"},
        is_exact=True,
        has_coefficients=False,
    ),
    "select_edges": Verb(
        pms.Regression.select_edges,
        lambda case, **keywords: evidence(case, **keywords).edges,
        changes={"slab": 1.0, "draws": 50, **SEED},
        is_exact=True,
    ),
    **{
        method.__name__: Verb(method, on_evidence(method), {"at": {"f": "v"}, **versus}, accepts=LEVEL)
        for method, versus in [
            (pms.Network.centrality, {"versus": {"f": "u"}}),
            (pms.Network.global_strength, {"versus": {"f": "u"}}),
            (pms.Network.centrality_differences, {}),
        ]
    },
    "plot_centrality": Verb(
        pms.plot_centrality, on_evidence(pms.plot_centrality), keeps=AXES, accepts={"measure": "expected_influence"}
    ),
    "predictability": Verb(
        pms.Regression.predictability,
        lambda case, **keywords: case.regression.predictability(case.fit, **{"folds": 3} | keywords),
        changes={"folds": 4, **LEVEL, **SEED},
        keeps={"progressbar": False},
        ignores=("HC1",),
    ),
    "compare_networks": Verb(
        pms.Regression.compare_networks,
        lambda case, **keywords: case.regression.compare_networks(case.fit, **{"permutations": 19} | keywords),
        keeps={"columns": "f"},
        accepts={"permutations": 9, **SEED},
        # It is a score test of its own under the loss's surrogate, with no priors and no small-sample factor.
        ignores=(*PRIORS, "HC1", "HC3", "robust"),
        is_exact=True,
        has_coefficients=False,
    ),
    "sample": Verb(pms.Regression.sample, posterior, changes={"draws": 20, **SEED}, keeps=BAR, ignores=("priors",)),
    "sample by NUTS": Verb(pms.Regression.sample, by_nuts, ignores=("priors",), is_slow=True),
    "sample a model": Verb(
        pms.sample,
        posterior_of_model,
        changes={"draws": 20},
        keeps={"effects": []},
        accepts={"sampler": "independence", "model": None},
        ignores=("priors",),
    ),
    "calibrate": Verb(
        pms.calibrate,
        calibrated_posterior,
        changes={"method": "magnitude"},
        keeps={"effects": [], **BAR},
        accepts={"initvals": {"beta": 0}, "model": None, **SEED},
        ignores=PRIORS,
    ),
    "sample_posterior_predictive": Verb(
        pms.sample_posterior_predictive,
        predictive,
        changes={"draws": 2, **SEED},
        keeps={"predictions": True, "extend_inferencedata": True, **BAR},
        accepts={"model": None},
        sees=(),
    ),
    "compare_uncertainty": Verb(
        pms.compare_uncertainty,
        lambda case, **keywords: pms.compare_uncertainty(case.fit, normal_draws(case), **keywords),
        changes=LEVEL,
        accepts=BETA,
    ),
    "bootstrap": Verb(
        pms.bootstrap,
        lambda case, **keywords: replicates(case, **keywords).summary(),
        changes={"replicates": 4, "kind": "parametric", **SEED},
        keeps=THREADS | BAR,
        ignores=("HC1", "HC3"),
    ),
    "bootstrap's summary": Verb(
        pms.Bootstrap.summary,
        lambda case, **keywords: replicates(case).summary(**keywords),
        changes=LEVEL,
        accepts=BETA,
        sees=ESTIMATE,
    ),
    "cross_validate": Verb(
        pms.cross_validate,
        lambda case, **keywords: pms.cross_validate({"only": case.fit}, **{"folds": 3} | QUIET | keywords),
        changes={"folds": 4, **SEED},
        keeps=THREADS | BAR,
        accepts={"score": "log"},
        ignores=("HC1", "HC3"),
    ),
    "loo": Verb(pms.loo, on_fit(pms.loo), keeps=BAR, ignores=("HC1", "HC3"), is_exact=True, has_coefficients=False),
    "compare": Verb(
        pms.compare,
        lambda case, **keywords: pms.compare({"only": case.fit}, **keywords),
        accepts={"score": "loss", **BAR},
        ignores=("HC1", "HC3"),
        is_exact=True,
        has_coefficients=False,
    ),
    "loo of a posterior": Verb(pms.loo, on_posterior(pms.loo), {"draws": 20}, accepts=MODEL, ignores=("priors",)),
    "compare a posterior": Verb(pms.compare, compare_posterior, {"draws": 20}, ignores=("priors",)),
    "sample_prior_predictive": Verb(
        pms.sample_prior_predictive, prior_predictive, {"draws": 1, **SEED}, BAR, MODEL, sees=(), is_slow=True
    ),
    **{
        f"{function.__name__} of a posterior": Verb(
            function, on_posterior(function, random_seed=0), accepts=MODEL, sees=()
        )
        for function in CHECKS
    },
    "dispersion_test of a posterior": Verb(
        pms.dispersion_test, on_posterior(pms.dispersion_test), accepts=MODEL, sees=()
    ),
    **{
        function.__name__: Verb(function, on_fit(function, random_seed=0), keeps=TERM, accepts=SEED, sees=ESTIMATE)
        for function in (pms.pit, pms.quantile_residuals)
    },
    "dispersion_test": Verb(
        pms.dispersion_test,
        on_fit(pms.dispersion_test),
        accepts={"var_name": "nu"},
        is_exact=True,
        has_coefficients=False,
    ),
    "neighbours": Verb(
        pms.neighbours,
        lambda case, **keywords: pms.neighbours(case.data[["t", "z"]], **keywords).toarray(),
        changes={"distance": 3},
        sees=(),
    ),
    "dependence_test": Verb(
        pms.dependence_test,
        lambda case, **keywords: pms.dependence_test(case.fit, pms.neighbours(case.data["t"], 2), **keywords),
        keeps=TERM | MODEL,
        accepts=SEED,
        sees=(),
    ),
    "plot_field": Verb(
        pms.plot_field,
        lambda case, **keywords: pms.plot_field(case.fit, case.data[["t", "z"]], **{"draws": 1} | keywords)[0],
        keeps=TERM | MODEL,
        accepts={"draws": 2, **SEED},
        sees=(),
    ),
    "simulate": Verb(pms.simulate, simulate, changes={"size": (2, 3), **SEED}, sees=()),
    "pointwise_loss": Verb(pms.pointwise_loss, pointwise_loss, accepts={"loss": "robust"}, sees=()),
    "plot_pit": Verb(pms.plot_pit, on_fit(pms.plot_pit, random_seed=0), LEVEL, AXES | TERM, accepts=SEED, sees=()),
    "plot_residuals": Verb(
        pms.plot_residuals, on_fit(pms.plot_residuals, random_seed=0), keeps=AXES | TERM, accepts=SEED, sees=ESTIMATE
    ),
    "plot_rootogram": Verb(
        pms.plot_rootogram, on_fit(pms.plot_rootogram), {"response": 1}, AXES | TERM, SEED, sees=ESTIMATE
    ),
    "plot_mean": Verb(
        pms.plot_mean,
        plot_mean,
        changes={"at": {"x": 0.123}, **LEVEL},
        keeps=AXES,
    ),
    "plot_uncertainty": Verb(
        pms.plot_uncertainty,
        lambda case, **keywords: pms.plot_uncertainty(case.fit, normal_draws(case), **keywords),
        changes=LEVEL,
        keeps=AXES,
        accepts=BETA,
    ),
    "plot_bootstrap": Verb(
        pms.plot_bootstrap,
        lambda case, **keywords: pms.plot_bootstrap(replicates(case), **keywords),
        changes=LEVEL,
        keeps=AXES,
        accepts=BETA,
        sees=ESTIMATE,
    ),
    "plot_network": Verb(
        pms.plot_network,
        lambda case, **keywords: pms.plot_network(
            edges(case, at={"f": "v"} if case.has("edges") else None), **keywords
        ),
        keeps=AXES,
        accepts={"alpha": 0.5, "edge_coef": "f[T.v]", "positions": {name: (ord(name), 0) for name in "abde"}},
        sees=(),
    ),
    "plot the evidence": Verb(
        pms.plot_network,
        on_evidence(pms.plot_network),
        accepts={"groups": {"a": "first"}, "predictability": dict.fromkeys("abde", 0.5)},
        sees=(),
    ),
}

# Keywords of a term, which the formula has no word for. `test_term.py` holds what each does.
OF_A_TERM = {"learning_rate", "dims", "model"}
