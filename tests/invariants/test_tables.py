"""Whatever the package offers is in a table, so that the rules reach it."""

import inspect

import pymc_scorematch as pms
from pymc_scorematch.families.registry import FAMILIES
from pymc_scorematch.losses.choice import _NAMES
from tests.invariants.crossings import covering, pairs_in, wanted_pairs
from tests.invariants.models import KINDS, OPTIONS
from tests.invariants.verbs import OF_A_TERM, VERBS

PUBLIC = [getattr(pms, name) for name in pms.__all__]
IN_OPTIONS = {keyword for option in OPTIONS.values() for keyword in (*option.model, *option.fit)}


def keywords(function):
    return {name for name, each in inspect.signature(function).parameters.items() if each.default is not each.empty}


def test_each_family_is_a_kind():
    assert set(FAMILIES) <= {kind.family for kind in KINDS.values()}


def test_each_support_is_that_of_a_kind():
    supports = {each for each in PUBLIC if inspect.isclass(each) and issubclass(each, pms.Support)}
    used = {type(kind.family.support) for kind in KINDS.values() if isinstance(kind.family, pms.Family)}
    assert supports - used == {pms.Support}
    assert used - supports, "a support of the user's own"


def test_each_loss_is_an_option():
    assert set(_NAMES) - {None} <= set(OPTIONS)


def test_each_keyword_of_a_model_is_an_option():
    assert keywords(pms.Regression) - IN_OPTIONS == {"family"}
    assert keywords(pms.score_matching) - IN_OPTIONS == OF_A_TERM


def test_each_public_function_and_method_is_a_verb():
    functions = {each for each in PUBLIC if inspect.isfunction(each)}
    for owner in (pms.Regression, pms.Fit, pms.Bootstrap, pms.Network):
        functions |= {each for name, each in inspect.getmembers(owner, inspect.isfunction) if name[0] != "_"}
    assert functions - {verb.function for verb in VERBS.values()} == {pms.score_matching}


def test_each_keyword_of_a_verb_is_tried():
    untried = {verb.function: keywords(verb.function) - IN_OPTIONS for verb in VERBS.values()}
    for verb in VERBS.values():
        untried[verb.function] -= {*verb.changes, *verb.keeps, *verb.accepts}
    assert {function.__name__: names for function, names in untried.items() if names} == {}


def test_every_pair_of_options_meets():
    assert set().union(*(kind.takes for kind in KINDS.values())) == set(OPTIONS)
    assert wanted_pairs() <= set().union(*(pairs_in(*crossing) for crossing in covering(0)))
