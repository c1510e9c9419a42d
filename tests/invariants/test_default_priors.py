"""Wide priors move an estimate too little for the rules to notice most faults, so these tests read the priors."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from tests.invariants.crossings import make_case
from tests.invariants.models import KINDS
from tests.invariants.rules import SUBSAMPLES, shrunk

WITH_DESIGNS = ("offset", "edges", "root", "hurdle", "formula for a parameter")


def case_of(kind):
    return make_case(kind, tuple(option for option in WITH_DESIGNS if option in KINDS[kind].takes), 1)


def prior_parameters(case):
    with warnings.catch_warnings(action="ignore"):
        family, rows = case.regression._family, case.regression._rows
    priors = family._default_priors(rows).values()
    values = [value for prior in priors for value in getattr(prior, "keywords", {}).values()]
    return np.concatenate([np.ravel(value) for value in values])


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_of_frequencies_has_the_priors_of_its_rows(kind):
    case = case_of(kind)
    table = replace(case, options=(*case.options, "frequencies"))
    rows = replace(case, data=case.data.loc[case.data.index.repeat(case.data["w"])].reset_index(drop=True))
    np.testing.assert_allclose(prior_parameters(table), prior_parameters(rows), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_the_order_of_many_rows_leaves_the_priors_alone(kind):
    case = case_of(kind)
    by_response = replace(case, data=case.data.sort_values(case.responses, ignore_index=True))
    with shrunk(SUBSAMPLES, 50):
        np.testing.assert_allclose(prior_parameters(by_response), prior_parameters(case), rtol=1e-6, atol=1e-8)
