"""The rules. Each holds for any model and needs no known answer. It takes a case, a verb and a generator."""

import ast
import inspect
import re
import sys
from contextlib import ExitStack
from dataclasses import replace
from unittest import mock

import cloudpickle
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pymc_scorematch as pms
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.fitting.result import source_of
from pymc_scorematch.symbolic.program import program_of
from tests.invariants.crossings import NOT_BY_HAND, make_case
from tests.invariants.graphs import PREDICTORS, SIZE, random_graph
from tests.invariants.models import OPTIONS, PerKind, chain
from tests.invariants.outcomes import (
    OF_SINGLE_ERRORS,
    TOLERANCE,
    Broken,
    are_identical,
    assert_alike,
    attempt,
    distance,
    gist,
    numbers,
)
from tests.invariants.verbs import PRIORS, VERBS, fit_of_model, predict

BLOCKS = re.compile(r"_(\w+_)?BLOCK(_CELLS)?|_CELLS|_BATCH")
SUBSAMPLES = re.compile(r"_(MOST|SPREAD|PILOT)_ROWS")


def outcome(case, verb, **keywords):
    """Use a verb on a fresh copy of a case, so that the warnings of its regression and its fit are seen too."""
    keywords = {key: value.value(case.kind) if isinstance(value, PerKind) else value for key, value in keywords.items()}
    return attempt(verb.call, replace(case), **keywords)


def tolerance(case, first):
    """Return `TOLERANCE`, or more for the two results that the manual says rest on random draws."""
    if first.has("approximate"):
        return np.inf
    return 0.5 if case.has("many missing items") else TOLERANCE


def assert_same(case, other, verb):
    first = outcome(case, verb)
    # Other draws of the missing items may carry a check across its threshold.
    assert_alike(first, outcome(other, verb), tolerance(case, first), not case.has("many missing items"))


def shrunk(pattern, factor):
    """Divide the package's constants of some names, so that small data span several blocks or are subsampled."""
    stack = ExitStack()
    for module in [module for name, module in sys.modules.items() if name.startswith("pymc_scorematch.")]:
        for name, value in list(vars(module).items()):
            if pattern.fullmatch(name):
                stack.enter_context(mock.patch.object(module, name, max(value // factor, 64)))
    return stack


def a_frequency_is_so_many_rows(case, verb, rng):
    plain = case.without("frequencies", "sampling weights", "neighbours", "field")
    table = replace(plain, options=(*plain.options, "frequencies"))
    rows = plain.data.loc[plain.data.index.repeat(plain.data["w"])].reset_index(drop=True)
    assert_same(table, replace(plain, data=rows), verb)


def order_and_blocks_change_nothing(case, verb, rng):
    by_response = case.data.sort_values(case.responses, ignore_index=True)
    shuffled = case.data.sample(frac=1, random_state=rng, ignore_index=True)
    with shrunk(SUBSAMPLES, 50 if rng.random() < 0.5 else 1):
        first = outcome(case, verb)
        with shrunk(BLOCKS, 256):
            second = outcome(replace(case, data=by_response if rng.random() < 0.5 else shuffled), verb)
    assert_alike(first, second, tolerance(case, first), not case.has("many missing items"))


def renumbering_the_sites_changes_nothing(case, verb, rng):
    key = "field" if case.has("field") else "neighbours"
    case = case.without("clusters", "frequencies", "group term", "missing items", "many missing items", "start")
    case = replace(case, options=tuple(dict.fromkeys([*case.options, key])))
    # The rows get labels and a new order, and the graph the same labels in another order.
    data = case.data.set_axis([f"site {row}" for row in case.data.index])
    table = pd.DataFrame(chain(data).toarray(), data.index, data.index).sample(frac=1, random_state=rng)
    other = replace(case, data=data.sample(frac=1, random_state=rng), model_changes=((key, table),))
    assert_same(case, other, verb)


def storing_changes_nothing(case, verb, rng):
    if attempt(lambda: case.fit).refusal:
        return
    loaded = replace(case)
    for name in ("regression", "fit"):
        vars(loaded)[name] = attempt(cloudpickle.loads, cloudpickle.dumps(getattr(case, name))).result
    first, second = attempt(verb.call, case), attempt(verb.call, loaded)
    one, other = numbers(first.result), numbers(second.result)
    if first.messages != second.messages or one.shape != other.shape or not np.allclose(one, other, equal_nan=True):
        raise Broken(f"A stored fit gives\n{second}\n\nwhere the fit itself gives\n{first}")


def last_digits_change_nothing(case, verb, rng):
    noisy = case.data.copy()
    for name in ("x", "z", "o", "s"):
        noisy[name] *= 1 + 4e-16 * rng.integers(-2, 3, len(noisy))
    for name in case.responses:
        if (noisy[name] % 1).any():
            # An exact 0 becomes what a subtraction would leave of it.
            noisy[name] += 1e-16 * rng.random(len(noisy)) * np.maximum(np.abs(noisy[name]), 0.5)
    assert_same(case, replace(case, data=noisy), verb)


def _slope(case):
    return case.fit.summary().loc[["beta[x]"], ["estimate", "se"]]


def _rotated_back(case, rotation):
    """Return the linear predictors of rotated directions in the first frame, each with the error of its whole row."""
    table = predict(case, kind="linear")
    estimate, se = (table[column].to_numpy().reshape(-1, 3) for column in ("estimate", "se"))
    return table.assign(estimate=np.ravel(estimate @ rotation.T), se=np.repeat(np.linalg.norm(se, axis=1), 3))


def units_move_only_what_they_should(case, verb, rng):
    # The default priors are wide, but belong to the covariates' own origin.
    case = case.without(*PRIORS, "horseshoe", "start")
    factor = 10.0 ** rng.integers(-6, 7) * rng.choice([-1, 1])
    shift = case.data["x"].std() * 10.0 ** rng.integers(0, 5)
    # The linear predictor of an item leaves out its thresholds, which take up a shift.
    shift *= not ("items" in case.name and verb is VERBS["linear predictor"])
    # The intercept of "von_mises" stands outside its link, and cannot take up a shift.
    shift *= case.name != "von_mises"
    data, new = (frame.assign(x=factor * (frame["x"] + shift)) for frame in (case.data, case.new))
    if case.name != "angles":
        first, second = outcome(case, verb), outcome(replace(case, data=data, new=new), verb)
        # A shift makes another quantity of the intercept, whose error may then rest on other rows.
        assert_alike(first, second, tolerance(case, first), but=OF_SINGLE_ERRORS)
    case = case.without("size bias")
    if case.name == "angles":
        # The cut of the circle then goes through the middle of the angles.
        y = case.data["y"] - stats.circmean(case.data["y"]) + np.pi
        turned = data.assign(y=np.angle(np.exp(1j * y)) if rng.random() < 0.5 else y % (2 * np.pi))
        rescaled = attempt(lambda: _slope(replace(case, data=turned)) * [factor, abs(factor)])
        assert_alike(attempt(_slope, replace(case)), rescaled, but=OF_SINGLE_ERRORS)
    if case.name in ("directions", "von_mises_fisher") and not case.has("own loss", "offset"):
        rotation = stats.special_ortho_group.rvs(3, random_state=rng)
        rotated = case.data.copy()
        unit = case.data[case.responses] / np.linalg.norm(case.data[case.responses], axis=1, keepdims=True)
        rotated[case.responses] = unit.to_numpy() @ rotation
        first = attempt(_rotated_back, replace(case), np.eye(3))
        assert_alike(first, attempt(_rotated_back, replace(case, data=rotated), rotation), warnings_too=False)


def _loss(case):
    return attempt(lambda: replace(case).regression.loss).result


def _losses_at_start(case):
    model = replace(case).regression.model
    space = ModelProblem(model).space
    return _potential(model, space.variables(space.start))


def _ignores_option(case, verb, option):
    # Two losses may be one function: a step of 2 leaves 0 and 1, and a weight is 1 where there is no bound.
    if OPTIONS[option].axis == "loss" and are_identical(
        attempt(_losses_at_start, case), attempt(_losses_at_start, case.without(option))
    ):
        return False
    # Its support ends at 1 already.
    if option == "upper bound" and case.name == "bernoulli":
        return False
    given = outcome(case, verb)
    return given.result is not None and are_identical(given, outcome(case.without(option), verb))


def _ignores_keyword(case, verb, keyword):
    given = outcome(case, verb, **{keyword: verb.changes[keyword]})
    return given.result is not None and are_identical(given, outcome(case, verb))


def options_are_honoured_or_refused(case, verb, rng):
    options = [name for name in case.options if OPTIONS[name].moves in verb.sees and name not in verb.ignores]
    keywords = [*verb.changes, *verb.keeps, *verb.accepts]
    name = rng.choice(options if options and rng.random() < 0.6 else keywords or options or [""])
    if name in verb.keeps:
        given = outcome(case, verb, **{name: verb.keeps[name]})
        if given.result is not None and not are_identical(given, outcome(case, verb)):
            raise Broken(f"{name} changed the result.")
    elif name in verb.changes or name in options:
        ignores = _ignores_option if name in options else _ignores_keyword
        # One data set may leave an option nothing to change, as an estimate on its edge does.
        others = (make_case(case.name, case.options, seed) for seed in rng.integers(2**32, size=4))
        if ignores(case, verb, name) and all(ignores(other, verb, name) for other in others):
            raise Broken(f"{name} is neither honoured nor refused.")
    else:
        outcome(case, verb, **{name: verb.accepts[name]} if name else {})


def the_fit_is_no_worse_than_the_truth(case, verb, rng):
    # Priors, effects and gaps give the fit another objective than the loss.
    case = case.without(*PRIORS, "horseshoe", "group term")
    found = attempt(lambda: case.fit)
    if found.refusal or case.has("missing items", "many missing items"):
        return
    problem, _, theta = source_of(found.result)
    natural = zip(problem.space.labels, problem.basis.natural(theta), strict=True)
    truth = problem.basis.working(np.array([case.truth.get(label, value) for label, value in natural]))
    with np.errstate(all="ignore"):
        at_fit, at_truth = problem.value(0, theta), problem.value(0, truth)
    if at_fit > at_truth + 1e-9 * abs(at_truth):
        raise Broken(f"The loss is {at_fit:.8g} at the fit and {at_truth:.8g} at {case.truth}.\n{found}")


def _potential(model, point):
    with np.errstate(all="ignore"):
        return attempt(program_of(model.free_RVs, model.potentials), *(point[rv.name] for rv in model.free_RVs)).result[
            0
        ]


def the_calibrated_density_is_the_plain_one(case, verb, rng):
    # With gaps, the calibrated model has a row for each completion.
    case = case.without("missing items", "many missing items")
    case = replace(case, data=case.data.dropna(subset=case.responses))
    name = rng.choice([each for each, predictor in PREDICTORS.items() if case.kind.density or not predictor])
    case = case.without(*NOT_BY_HAND) if PREDICTORS[name] else case.without("group term", "horseshoe")
    model = attempt(lambda: case.by_hand(PREDICTORS[name]) if PREDICTORS[name] else case.regression.model).result
    # This refuses, as a pilot run would compile, whatever has no minimum of its own.
    fit = model and attempt(pms.fit_map, model, use_prior=False, progressbar=False).result
    calibrated = fit and attempt(pms.calibrate, model, method="magnitude", effects=[], progressbar=False).result
    if not calibrated:
        return
    centre = {rv.name: fit.params[rv.name].to_numpy() for rv in model.free_RVs}
    # The fit of a formula's model reads its design matrices, and a sampler its graph.
    problem, _, theta = source_of(fit)
    if not np.isclose(-_potential(model, centre).sum(), problem.value(0, theta), rtol=1e-7):
        raise Broken(f"With the predictor {name!r} the term's graph is not the loss that was fitted.")
    rate = None
    for reach in (0, 0.1, 1, 3):
        point = {key: value * np.exp(reach * rng.normal(0, 0.5, value.shape)) for key, value in centre.items()}
        point |= {"place": reach * rng.normal(0, 2, ())} if reach and "place" in point else {}
        try:
            plain = _potential(model, point)
        except ParameterValueError:
            continue  # So far out, a parameter has left its range.
        cheap = _potential(calibrated, point)
        rate = rate or cheap.sum() / plain.sum()
        known = np.isfinite(plain)
        scale = abs(rate * plain[known]).max(initial=0)
        if not np.allclose(cheap[known], rate * plain[known], rtol=1e-7, atol=1e-7 * scale):
            raise Broken(f"With the predictor {name!r} the term is {cheap.sum()} for {rate * plain.sum()} at {point}.")


def the_interpreter_agrees_with_pytensor(case, verb, rng):
    theta, scalar, names = random_graph(rng)
    outputs, point = [scalar, pt.grad(scalar, theta)], rng.normal(0, 2, SIZE)
    # Numba runs both branches of an ifelse too, so the reference is PyTensor's lazy machine on its compiled nodes.
    linker = "cvm" if pytensor.config.cxx else "vm"
    # The BLAS rewrites of PyTensor 2 can give a wrong gradient for a sum with whole numbers in it.
    mode = pytensor.compile.Mode(linker, "fast_run").excluding("BlasOpt")
    expected = pytensor.function([theta], outputs, mode=mode)(point)
    for ours, theirs in zip(program_of([theta], outputs)(point), expected, strict=True):
        if not np.allclose(ours, theirs, rtol=1e-7, atol=1e-9 * np.abs(theirs).max(), equal_nan=True):
            raise Broken(f"A graph of {names} gives {ours}, and PyTensor {theirs}.")


def _slopes(table, case):
    return table.loc[case.slopes(table)]


def _fit_by_hand(case, estimates=None):
    """Fit the model by hand, from some `estimates` in the order of its variables: of several responses, beta."""
    model, start = case.by_hand(), None
    if estimates is not None:
        points = list(model.initial_point().values())[: None if len(case.responses) == 1 else 1]
        parts = np.split(estimates, np.cumsum([point.size for point in points]))
        start = {rv: part.reshape(at.shape) for rv, part, at in zip(model.free_RVs, parts, points, strict=False)}
    return pms.fit_map(model, use_prior=False, initvals=start, progressbar=False, **case.calibration)


def _asks_for_a_start(found, formula):
    """Say whether a model advises initvals where the formula, which starts from the data, has an estimate."""
    return formula.result is not None and any("initvals" in message for message in found.messages)


def _fit_of_model_from(case, fit):
    """Fit a formula's model from the estimates of another fit, wherever they have the same names."""
    names = [rv.name for rv in case.regression.model.free_RVs if rv.name in fit.params]
    return fit_of_model(replace(case), initvals={name: fit.params[name].to_numpy() for name in names})


def _disagree_on_a_rough_loss(first, second):
    return first.has("rough loss") and second.has("rough loss") and distance(first.result, second.result) > TOLERANCE


def the_formula_its_model_and_one_by_hand_agree(case, verb, rng):
    # fit_map integrates out neither effects nor gaps, and has no mode under a horseshoe.
    case = case.without("group term", "horseshoe", "missing items", "many missing items")
    case = replace(case, data=case.data.dropna(subset=case.responses))
    # The jackknife's one step depends on the scale of a parameter behind a link: see "Covariance" in the manual.
    if case.kind.spread or isinstance(case.kind.family, pms.Family) or case.name == "Gaussian network":
        case = case.without("HC3")
    formula = attempt(lambda: _slopes(replace(case).fit.summary(), case))
    found = attempt(lambda: _slopes(fit_of_model(replace(case)), case))
    if _asks_for_a_start(found, formula):
        found = attempt(lambda: _slopes(_fit_of_model_from(case, case.fit), case))
    assert_alike(formula, found, warnings_too=False)
    if case.kind.density is None:
        return
    case = case.without(*NOT_BY_HAND, *PRIORS)
    # By hand, a loss is tuned to the spread about the density's parameters, which a log link bends.
    if case.name in ("gamma", "shares"):
        case = case.without("robust")
        case = replace(case, model_changes=(("loss", _loss(case)),))
    formula = attempt(lambda: _slopes(replace(case).fit.summary(), case))
    # By hand alpha is the free variable, and cannot reach infinity.
    if case.name == "negative_binomial" and formula.has("edge"):
        return
    found = attempt(lambda: _slopes(_fit_by_hand(case).summary(), case))
    if _asks_for_a_start(found, formula) and "items" not in case.name:
        found = attempt(lambda: _slopes(_fit_by_hand(case, case.fit.summary()["estimate"].to_numpy()).summary(), case))
    # See "Several minima" in the manual's limits. The minimum found by hand must still be one of the formula's loss.
    elif _disagree_on_a_rough_loss(formula, found):
        formula = attempt(lambda: _slopes(_fit_of_model_from(case, _fit_by_hand(case)), case))
    assert_alike(formula, found, warnings_too=False)


ADVICE = re.compile(r"""(?<![\w(])(?<!With )([a-z_]{2,})=("[^"]*"|\{[^}]*\}|True|False|\d+)?""")


def _parameters(*functions):
    return {name for function in functions for name in inspect.signature(function).parameters}


def _check_arguments_exist(found, *functions):
    for message in found.messages:
        unknown = {name for name, _ in ADVICE.findall(message)} - _parameters(*functions)
        if unknown:
            raise Broken(f"None of the user's calls takes {unknown}, which this advises: {message}")


def _following(case, message):
    """Return the case with the last change that a message spells out, unless it spells out none."""
    for name, value in reversed(ADVICE.findall(message)):
        if value and name in _parameters(pms.Regression.fit):
            return replace(case, fit_changes=(*case.fit_changes, (name, ast.literal_eval(value))))
        if value and name in _parameters(pms.Regression):
            case = case.without("priors unused") if name == "priors" else case
            return replace(case, model_changes=(*case.model_changes, (name, ast.literal_eval(value))))
    return None


def advice_can_be_followed_and_helps(case, verb, rng):
    if case.kind.density:
        by_hand = attempt(_fit_by_hand, case.without(*NOT_BY_HAND))
        _check_arguments_exist(by_hand, pms.score_matching, pms.fit_map, pms.sample, pms.Density, pms.ContinuousLoss)
    found = outcome(case, verb)
    # A `Family` takes the names of its density's parameters.
    calls = pms.Regression, pms.Regression.fit, pms.sample, verb.function, pms.ContinuousLoss, pms.VonMises
    _check_arguments_exist(found, *calls)
    for message in found.messages:
        advised = _following(case, message)
        if advised is None:
            continue
        after = outcome(advised, verb)
        if gist(message) in map(gist, after.messages):
            raise Broken(f"Following this advice brings it again: {message}")
        table = attempt(lambda advised=advised: replace(advised).fit.summary("beta")).result
        # Only under 3 degrees of freedom is a t interval so wide.
        if table is not None and (table["ci_upper"] - table["estimate"] > 3.2 * table["se"]).any():
            raise Broken(f"Following this advice leaves no finding possible: {message}\n{table}")


EXACT = [name for name, verb in VERBS.items() if verb.is_exact]
# Each rule, and the verbs that it is tried with.
RULES = {
    a_frequency_is_so_many_rows: EXACT,
    order_and_blocks_change_nothing: EXACT,
    renumbering_the_sites_changes_nothing: ["fit", "wald_test", "compare"],
    storing_changes_nothing: [name for name, verb in VERBS.items() if not verb.is_slow],
    last_digits_change_nothing: EXACT,
    units_move_only_what_they_should: [name for name in EXACT if not VERBS[name].has_coefficients],
    options_are_honoured_or_refused: list(VERBS),
    the_fit_is_no_worse_than_the_truth: ["fit"],
    the_calibrated_density_is_the_plain_one: ["calibrate"],
    the_interpreter_agrees_with_pytensor: ["fit"],
    the_formula_its_model_and_one_by_hand_agree: ["fit"],
    advice_can_be_followed_and_helps: ["fit", "network", "wald_test", "sample", "predict", "bootstrap"],
}
