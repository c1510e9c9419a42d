"""Spellings from other packages work or are refused with ours, and a vast formula is refused unexpanded."""

import numpy as np
import pandas as pd
import pytest

import pymc_scorematch as pms
from pymc_scorematch.design import syntax
from tests.support import finds

ROWS = np.arange(120)
DATA = pd.DataFrame({"y": ROWS % 7, "x": np.sin(ROWS), "g": ROWS // 12, "f": np.resize(list("abc"), 120)})
DATA = DATA.assign(two=np.resize(["u", "v"], 120), flag=ROWS % 5 == 0, dummy=1.0 * (ROWS % 5 == 0))


@pytest.mark.parametrize(
    "terms",
    [
        "(1 | g) + (0 + f | g)",
        "(0 + two | g) + (1 | g)",
        "(1 + f || g)",
        "(x:two || g)",
        "(poly(x, 2) || g)",
        "(1 | g) + (0 + flag | g)",
        "(0 + flag | g)",
    ],
)
def test_terms_that_lme4_reads_otherwise_are_refused(terms):
    with pytest.raises(ValueError, match="lme4 would give"):
        pms.Regression(f"y ~ {terms}", DATA, "poisson").sample()


@pytest.mark.parametrize(
    ("terms", "columns", "correlated"),
    [
        ("(0 + f | g)", ["f[a]", "f[b]", "f[c]"], True),
        ("(two | g)", ["Intercept", "two[T.v]"], True),
        ("(1 | g) + (0 + dummy | g)", ["Intercept", "dummy"], False),
    ],
)
def test_other_terms_have_the_effects_of_lme4(terms, columns, correlated):
    model = pms.Regression(f"y ~ {terms}", DATA, "poisson").model
    assert (list(model.coords["g_coef"]), "corr_g" in model.named_vars) == (columns, correlated)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | f", {}, '"y ~ x" with zero_inflation="~ f" or hurdle="~ f"'),
        ("y ~ x + (1 | g) | 1", {}, 'zero_inflation="~ 1"'),
        ("y ~ x", {"zero_inflation": True}, 'zero_inflation="~ 1"'),
        ("y ~ x", {"hurdle": ["f"]}, 'hurdle="~ x \\+ z"'),
        ("y ~ x", {"zero_inflation": "~ 0"}, "leave it out"),
        ("y ~ x", {"hurdle": "~ (1 | g)"}, "in hurdle=.*main formula only"),
        ("y ~ x", {"family": "zero_inflated_poisson"}, 'Add zero_inflation="~ 1"'),
        ("y ~ (x | g) + (x || g)", {}, "Join them"),
    ],
)
def test_other_spellings_are_shown_ours(formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pms.Regression(formula, DATA, **{"family": "poisson", **options})


def test_a_dot_in_the_zero_formula_says_that_it_is_not_that_of_glmmtmb():
    with finds("formula syntax", naming=r"\(x, f\)"):
        pms.Regression("y ~ x", DATA[["y", "x", "f"]], "poisson", hurdle="~ .")


NAMES = [f"x{index}" for index in range(30)]


@pytest.mark.parametrize("terms", ["*".join(NAMES), ".**6", "(.) * (.) * (.) * (.)", f"x0 / ({'*'.join(NAMES[1:])})"])
def test_a_vast_formula_is_refused_before_it_is_expanded(terms, monkeypatch):
    monkeypatch.delattr(syntax, "Formula")
    with pytest.raises(pms.DataError, match=r"expands to about.*5,000"):
        syntax.two_sided(f"y ~ {terms}", ["y", *NAMES])


@pytest.mark.parametrize(
    ("terms", "count"), [("*".join(NAMES[:8]), 256), (".**2", 466), ("(.) * (.)", 466), ("*".join(NAMES[:3] * 9), 8)]
)
@pytest.mark.filterwarnings("ignore:The formula .* has no power")
def test_formulas_within_the_limit_expand(terms, count):
    assert len(syntax.two_sided(f"y ~ {terms}", ["y", *NAMES])[1].terms) == count
