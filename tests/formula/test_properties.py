"""What must not change a prediction, over generated formulas and frames."""

from string import Template

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_scorematch as pms

ROWS = 240
# Beside an intercept, each of these spans the same columns after x is shifted or rescaled.
AFFINE = [
    *("$x", "scale($x)", "$x + I($x**2)", "poly($x, 2)", "bs($x, df=4)", "$x * $g", "center($x) * $flag"),
    *("I($x - $x.min())", "I($x > $x.median())", "np.abs($x - np.mean($x))", "np.sqrt(np.abs(scale($x)))"),
]
ACROSS_ROWS = ["I($x.rank())", "from_least($x)", "I($x - $x.groupby($g).transform('mean'))", "top_half($x)"]
IN_ORDER = ["I($x.cumsum())", "I($x.diff().fillna(0))"]
OTHERS = [
    *("1", "$g", "C($g, contr.sum)", "$flag", "I(~$flag)", "C($flag, levels=[True, False])", "$grade", "$g * $flag"),
    *("I($grade >= 'mid')", "C($k)", "np.log($k)", "I($k - $k.max())", "scale($k)"),
]
CONTEXT = {"from_least": lambda x: x - x.min(), "top_half": lambda x: x > np.median(x)}
COLUMNS = ["x", "g", "flag", "grade", "k"]
NAMES = ["CD4+", "CD4-", "a b", "a.b", "a_b", "Intercept", "scale", "C", "1", "âge (ans)", "a:b", "lambda", "it's", "e"]
LIBRARIES = [
    lambda frame: frame.convert_dtypes(),
    lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
    lambda frame: pl.from_pandas(frame).cast({"grade": pl.String}).cast({"grade": pl.Enum(["low", "mid", "high"])}),
    lambda frame: {name: column.array if name == "grade" else column.tolist() for name, column in frame.items()},
    lambda frame: frame.astype({"x": object, "g": "category", "flag": object, "k": np.uint8}),
]


@st.composite
def problems(draw, terms=AFFINE + ACROSS_ROWS):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    frame = pd.DataFrame(
        {
            "x": rng.uniform(-2, 2, ROWS),
            "g": rng.choice(["p", "q", "r"], ROWS),
            "flag": rng.random(ROWS) < 0.5,
            "grade": pd.Categorical.from_codes(rng.integers(3, size=ROWS), ["low", "mid", "high"], ordered=True),
            "k": rng.integers(1, 5, ROWS),
        }
    )
    frame["y"] = rng.poisson(np.exp(1.2 + 0.2 * frame["x"]))
    term = draw(st.sampled_from(terms))
    other = draw(st.sampled_from([t for t in OTHERS if not ("*" in term and ("$g" in t or "$flag" in t))]))
    return frame.sort_values(draw(st.sampled_from(COLUMNS)), ignore_index=True), Template(f"y ~ {term} + {other}")


def predictor(frame, template, names=COLUMNS):
    spelt = {column: name if name == column else f"`{name}`" for column, name in zip(COLUMNS, names, strict=True)}
    regression = pms.Regression(template.substitute(spelt), frame, loss="efficient", context=CONTEXT)
    fit = regression.fit()
    return lambda *new: regression.predict(fit, *new)[["estimate", "se"]].to_numpy()


def assert_same(found, expected):
    assert (np.abs(found - expected) < 1e-4 * expected[:, 1:]).all()


@given(problems(AFFINE + ACROSS_ROWS + IN_ORDER), st.lists(st.integers(0, ROWS - 1), min_size=1, max_size=12))
@pytest.mark.slow
def test_fitted_rows_given_as_new_ones_are_predicted_alike_or_refused(problem, rows):
    frame, template = problem
    predict = predictor(frame, template)
    try:
        found = predict(frame.iloc[rows])
    except ValueError as error:
        assert "which other rows" in str(error)
        assert any(term in template.template for term in ACROSS_ROWS + IN_ORDER)
    else:
        assert_same(found, predict()[rows])


@given(problems(), st.integers(0, 99), st.permutations(NAMES))
@pytest.mark.slow
def test_shuffling_rows_and_renaming_columns_change_nothing(problem, seed, names):
    frame, template = problem
    order, names = np.random.default_rng(seed).permutation(ROWS), names[: len(COLUMNS)]
    other = frame.iloc[order].rename(columns=dict(zip(COLUMNS, names, strict=True)))
    assert_same(predictor(other, template, names)(), predictor(frame, template)()[order])


@given(problems(), st.sampled_from([-50, 0, 2000]), st.sampled_from([1e-6, 1, 1e6]))
@pytest.mark.slow
def test_shifting_and_rescaling_a_covariate_change_nothing(problem, shift, unit):
    frame, template = problem
    assert_same(predictor(frame.assign(x=(frame["x"] + shift) * unit), template)(), predictor(frame, template)())


@given(problems(AFFINE), st.sampled_from(LIBRARIES), st.sampled_from(LIBRARIES))
@pytest.mark.slow
def test_the_library_of_the_frame_changes_nothing(problem, fitted, new):
    frame, template = problem
    assert_same(predictor(fitted(frame), template)(new(frame[:9])), predictor(frame, template)()[:9])
