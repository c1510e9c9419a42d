"""A formula means what its author thinks, or says that it does not."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest

import pymc_scorematch as pms
from pymc_scorematch.formula.regression import _Unpruned
from tests.support import assert_same_fit, count_frame, finds

RNG, N = np.random.default_rng(3), 300
DATA = count_frame(N).assign(
    z=RNG.normal(size=N),
    k=RNG.poisson(1.5, N),
    age=RNG.integers(18, 90, N),
    year=np.resize(np.arange(2018, 2023), N),
    a=RNG.random(N) < 0.4,
    b=RNG.random(N) < 0.4,
    g=RNG.choice(list("abc"), N),
    h=RNG.choice(list("uv"), N),
    edu=pd.Categorical(RNG.choice(["low", "mid", "top"], N), ["low", "mid", "high", "top"], ordered=True),
)
CONTEXT = {
    "cut": pd.cut,
    "qcut": pd.qcut,
    "neither": lambda a, b: ~(a | b),
    "total": lambda a, b: a + b,
    "older": lambda age: 1.0 * (age > 50),
    "since_first": lambda year: year - year.min(),
    "upper_half": lambda x: x > np.median(x),
    "trimmed": lambda x: np.minimum(x, np.quantile(x, 0.99)),
    "capped": lambda x: np.minimum(x, x.max() - 1e-3),
}


def regression(formula, data=DATA, **options):
    return pms.Regression(formula, data, context=CONTEXT, **options)


def linear(reg, *new):
    return reg.predict(reg.fit(), *new, kind="linear").to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(year - year.min())", lambda d: d.year - 2018),
        ("I((x - x.mean()) / np.std(x))", lambda d: (d.x - DATA.x.mean()) / DATA.x.std(ddof=0)),
        ("I(x > x.median())", lambda d: d.x > DATA.x.median()),
        ("I(x - x[a].mean())", lambda d: d.x - DATA.x[DATA.a].mean()),
        ("I(x.clip(*x.quantile([0.1, 0.9])))", lambda d: d.x.clip(*DATA.x.quantile([0.1, 0.9]))),
        ("I(scale(x) * scale(x))", lambda d: (d.x - DATA.x.mean()) ** 2 / DATA.x.var()),
        ("np.where(x > 0, np.log(x) > -1, np.zeros(len(x)))", lambda d: d.x > np.exp(-1)),
        ("I(np.sqrt(x).fillna(0) + np.nan_to_num(np.sqrt(x)))", lambda d: 2 * np.sqrt(d.x.clip(0))),
        ("I(~(a | b))", lambda d: ~(d.a | d.b)),
        ("neither(a, b)", lambda d: ~(d.a | d.b)),
        ("total(a, b)", lambda d: 1 * d.a + d.b),
        ("I((x > 0) + (z > 0) - a)", lambda d: 1 * (d.x > 0) + (d.z > 0) - d.a),
        ("np.exp(a)", lambda d: np.exp(1.0 * d.a)),
        ("I(x.where(a, 0))", lambda d: d.x * d.a),
        ("C(a, levels=[True, False])", lambda d: ~d.a),
        ("C(a, contr.treatment(True))", lambda d: ~d.a),
        ("I(edu >= 'high')", lambda d: d.edu == "top"),
        ("I(edu.cat.codes)", lambda d: d.edu.cat.codes),
        ("I(g.map({'a': 1, 'b': 2, 'c': 5}))", lambda d: d.g.map({"a": 1, "b": 2, "c": 5})),
        ("np.exp(`x` / 2)", lambda d: np.exp(d.x / 2)),
        ("I(x.apply(lambda v: max(v, 0)))", lambda d: d.x.clip(0)),
    ],
)
def test_a_term_equals_its_hand_made_column_on_fitted_and_new_rows(term, by_hand):
    coded, plain = regression(f"y ~ {term}"), regression("y ~ t", DATA.assign(t=by_hand))
    new = DATA[:4].assign(year=[2030, 2001, 2020, 2020], x=[9, -9, 0.1, 0.2])
    assert_same_fit(coded.fit(), plain.fit())
    np.testing.assert_allclose(linear(coded, new), linear(plain, new.assign(t=by_hand)), rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        *("since_first(year)", "upper_half(x)", "trimmed(x)", "capped(x)", "I(x.rank())", "np.cumsum(a)"),
        *("I(x - x.groupby(g).transform('mean'))", "I(x.shift().fillna(0))", "qcut(x, 3)", "I(age.duplicated())"),
        "I(x / len(x))",
    ],
)
def test_a_term_that_reads_other_rows_is_fitted_but_not_extended(term):
    reg = regression(f"y ~ {term}")
    fit = reg.fit()
    assert len(reg.predict(fit)) == N
    for use in (lambda: reg.predict(fit, DATA[7:8]), lambda: reg.marginal_effects(fit)):
        with pytest.raises(ValueError, match="which other rows"):
            use()


def test_a_statistic_that_only_new_rows_move_is_refused():
    reg = pms.Regression("y ~ unit(x)", DATA, context={"unit": lambda x: x / max(x.max(), 10)})
    np.testing.assert_allclose(linear(reg, DATA[:3]), linear(reg)[:3])
    with pytest.raises(ValueError, match="which other rows"):
        linear(reg, {"x": [50.0]})


@pytest.mark.parametrize(
    "term",
    [
        *("I(age.gt(50))", "older(age)", "np.around(age, -1)", "I(age + 0.1 * (age > 50.5))", "I(age == 40)"),
        *(
            "np.sqrt(age - 18)",
            "np.cbrt(age - 50)",
            "I(x * (age > 60.5 + z))",
            "np.modf(age / 7)[0]",
            "cut(age, [0, 50, 99])",
        ),
    ],
)
def test_a_step_or_an_infinite_slope_has_no_marginal_effect(term):
    reg = regression(f"y ~ {term}")
    with pytest.raises(ValueError, match="'age' has no slope"):
        reg.marginal_effects(reg.fit(), "age")


@pytest.mark.slow
@pytest.mark.parametrize(
    "term",
    [
        *("np.where(x > 0, x, 0)", "np.abs(x)", "bs(x, df=5)", "poly(x, 3)", "np.exp(2 * x)", "I(x * (z > 0))"),
        *("np.log(x + 8 + z)", "np.sin(9 * x)", "I((x + 2000)**2)", "np.tanh(20 * x)"),
    ],
)
@pytest.mark.filterwarnings("ignore:A few rows have so much leverage")
def test_a_continuous_term_has_the_slope_of_its_predictions(term):
    reg = regression(f"y ~ {term}")
    fit, inner = reg.fit(), DATA[DATA.x.abs() < 2]
    after, before = (reg.predict(fit, inner.assign(x=inner.x + h))["estimate"].mean() for h in (1e-6, -1e-6))
    found = reg.marginal_effects(fit, "x", new_data=inner)["estimate"].item()
    assert found == pytest.approx((after - before) / 2e-6, rel=1e-3, abs=1e-5)


def test_a_raw_year_and_its_square_have_the_marginal_effect_of_centred_ones():
    raw, centred = regression("y ~ year + I(year**2)"), regression("y ~ poly(year, 2)")
    found, expected = (reg.marginal_effects(reg.fit()).iloc[0] for reg in (raw, centred))
    assert (np.abs(found - expected) < 1e-3 * expected["se"]).all()


def test_an_infinite_slope_at_few_values_gives_contrasts():
    reg = regression("y ~ np.sqrt(k)")
    fit = reg.fit()
    change = np.diff(reg.predict(fit, {"k": [0, 1]})["estimate"]).item()
    assert reg.marginal_effects(fit)["estimate"]["k: 1 - 0"] == pytest.approx(change)


IDS = [None, *(10**17 + int(age) for age in DATA.age[1:])]


@pytest.mark.filterwarnings("ignore:Dropped 1 of 300")
@pytest.mark.parametrize(
    "ids",
    [IDS, pd.array(IDS, "Int64"), pd.array(IDS, "int64[pyarrow]"), pl.Series(IDS), pd.Series(IDS, dtype=object)],
)
def test_long_ids_stay_apart_beside_a_gap(ids):
    right, data = regression("y ~ x", DATA[1:], cluster="age").fit(), {"y": DATA.y, "x": DATA.x, "id": ids}
    for cluster in ("id", ids):
        assert_same_fit(regression("y ~ x", data, cluster=cluster, dropna=True).fit(), right)


def test_ids_that_were_rounded_before_bring_a_warning():
    with finds("similar labels"):
        regression("y ~ x", DATA.assign(id=1e17 + DATA.age), cluster="id")


@pytest.mark.parametrize(
    "frame",
    [
        pa.Table.from_pandas(DATA).to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_pandas(DATA).cast({"edu": pl.String}).cast({"edu": pl.Enum(list(DATA.edu.cat.categories))}),
    ],
)
def test_categories_keep_their_order_in_every_library(frame):
    for formula in ("y ~ edu + a", "y ~ I(edu > 'mid')"):
        np.testing.assert_allclose(linear(regression(formula, frame), frame[:5]), linear(regression(formula))[:5])
        assert_same_fit(regression(formula, frame).fit(), regression(formula).fit())


@pytest.mark.parametrize(
    ("term", "inside"),
    [
        ("C(cut(x, [-1, 0, 1]))", DATA.x.abs() < 1),
        ("I(g.map({'a': 'one', 'b': 'two'}))", DATA.g != "c"),
        ("scale(np.log(x))", DATA.x > 0),
        ("I(np.sqrt(x) > 1)", DATA.x > 0),
        ("I(np.sqrt(x).gt(1))", DATA.x > 0),
        ("C(np.digitize(np.log(x), [0]))", DATA.x > 0),
        ("C(cut(x, [-1, 0, 1]).astype(str))", DATA.x.abs() < 1),
        ("I(cut(x, [-1, 0, 1]).cat.codes)", DATA.x.abs() < 1),
    ],
)
def test_a_gap_made_by_a_term_is_a_missing_value(term, inside):
    options = {"dispersion": "~ scale(z)", "cluster": "age"}
    with pytest.raises(pms.DataError, match=r"missing.*dropna=True"):
        regression(f"y ~ {term}", **options)
    with finds("dropped rows", naming=f"{(~inside).sum()} of 300"):
        reg = regression(f"y ~ {term}", dropna=True, **options)
    assert_same_fit(reg.fit(), regression(f"y ~ {term}", DATA[inside], **options).fit())
    with pytest.raises(pms.DataError, match="missing"):
        linear(reg, DATA)


def test_a_lag_loses_only_its_first_row():
    with finds("dropped rows", naming=" 1 of"):
        lagged = regression("y ~ lag(x)", dropna=True)
    assert_same_fit(lagged.fit(), regression("y ~ t", DATA.assign(t=DATA.x.shift())[1:]).fit())


@pytest.mark.parametrize("names", [("CD4+", "CD4-"), ("a b c", "a b"), ("Intercept", "1"), ("scale", "class")])
def test_names_are_kept_apart(names):
    template = "y ~ `{0}` + `{1}` + I(scale(`{0}`) * scale(`{1}`))"
    reg = regression(template.format(*names), DATA.rename(columns=dict(zip(["x", "age"], names, strict=True))))
    assert_same_fit(reg.fit(), regression(template.format("x", "age")).fit())
    assert reg.fit().cov.index.is_unique


def test_a_level_may_hold_any_character():
    reg = regression("y ~ h", DATA.assign(h=DATA.h.replace("v", "v\0{0}`")))
    assert list(reg.fit().params["coef"]) == ["Intercept", "h[T.v\0{0}`]"]


@pytest.mark.parametrize("power", ["x**2", "x^2", "x*x", "x:x", "(x)**2", "g*x*x"])
def test_a_power_outside_code_brings_a_warning(power):
    with finds("formula syntax", naming=r"I\(x\*\*2\)"):
        regression(f"y ~ x + {power}")


def test_the_square_of_a_sum_is_its_interactions():
    assert_same_fit(regression("y ~ (x + z)**2").fit(), regression("y ~ x * z").fit())


@pytest.mark.parametrize("terms", ["t + I(t**2)", "t * a", "0 + g + t + I(t**2)"])
def test_default_priors_stay_weak_when_columns_are_correlated(terms):
    data = DATA.assign(t=DATA.age + 1930)
    rate = np.exp(1.5 - 0.0008 * (data.t - 1985) ** 2 + 0.02 * data.a * (data.t - 1985))
    reg = regression(f"y ~ {terms}", data.assign(y=np.random.default_rng(0).poisson(rate)))
    free = reg.fit().summary()
    assert (np.abs(reg.fit(use_prior=True).summary()["estimate"] - free["estimate"]) < 0.2 * free["se"]).all()


def test_default_priors_stay_weak_when_thresholds_take_the_place_of_the_intercept():
    data = DATA.assign(t=DATA.age + 1930, c=np.abs(DATA.age - 55) + 15 * DATA.z > 18)
    reg = regression("a + c ~ t + I(t**2)", data, family="ordinal_graph")
    free = reg.fit().summary()
    assert (np.abs(reg.fit(use_prior=True).summary()["estimate"] - free["estimate"]) < 0.2 * free["se"]).all()


def test_default_priors_still_place_collinear_columns():
    assert pm.draw(regression("y ~ x + I(2 * x)").model["beta"], 50, random_seed=0, mode="FAST_COMPILE").std() < 20


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["g * h", "C(g, contr.sum) * h", "0 + g:h", "g / h"])
@pytest.mark.parametrize("cell", ["au", "cv"])
def test_an_empty_cell_is_named_and_not_predicted(terms, cell):
    data = DATA.assign(cell=DATA.g + DATA.h)
    full, name = data[data.cell != cell], rf"cell .*\[{cell[0]}\]:h\[{cell[1]}\]"
    with pytest.warns(pms.ReliabilityWarning, match=name):
        reg = regression(f"y ~ x + {terms}", full)
    np.testing.assert_allclose(linear(reg, full), linear(regression("y ~ x + cell", full)), rtol=1e-5)
    with pytest.raises(pms.DataError, match=name):
        linear(reg, data)
    with finds("left out"):
        assert "x" in reg.marginal_effects(reg.fit()).index


def test_flags_can_leave_a_cell_empty_but_collinear_columns_stay_an_error():
    with finds("empty cell", naming=r"a\[0\]:b\[0\]"):
        assert len(regression("y ~ a * b", DATA[DATA.a | DATA.b]).fit().params["coef"]) == 3
    with pytest.raises(pms.ConvergenceError):
        regression("y ~ g + same", DATA.assign(same=DATA.g)).fit()


@pytest.mark.parametrize(
    "terms", ["r", "C(r, contr.sum)", "0 + r", "I(r == 'a')", "I(r != 'a')", "I(r == 'b') + I(r == 'c')"]
)
def test_a_rare_level_brings_a_warning_under_any_coding(terms):
    rare = DATA.index.isin([DATA.index[DATA.y == count][0] for count in (1, 2, 4)])
    data = DATA.assign(r=np.where(rare, "a", np.where(DATA.a, "b", "c")))
    with finds("rare levels"):
        regression(f"y ~ {terms}", data).fit()
    regression(f"y ~ {terms}", data, weights=np.full(N, 10)).fit()


@pytest.mark.parametrize("junk", [{"y": -1}, {"y": 10**7}, {"x": 1e9, "g": "zebra"}, {"x": np.nan}])
@pytest.mark.slow
def test_rows_of_weight_zero_have_no_influence(junk):
    formula, options = "y ~ bs(x, df=4) + g", {"weights": "w", "loss": "efficient", "priors": {}}
    data = DATA.assign(w=1 + DATA.k)
    more = regression(formula, pd.concat([data[:2].assign(w=0, **junk), data]), **options)
    right = regression(formula, data, **options)
    fit = more.fit()
    np.testing.assert_allclose(fit.summary(), right.fit().summary(), rtol=1e-9)
    np.testing.assert_allclose(more.marginal_effects(fit), right.marginal_effects(fit))
    if "y" in junk:
        assert len(more.predict(fit)) == N + 2
    else:
        with finds("left out", naming="weight 0"):
            assert len(more.predict(fit)) == N


def test_a_stored_fit_whose_statistics_counted_rows_of_weight_zero_still_predicts():
    stored, reg = (kind("y ~ scale(x)", DATA, weights="k") for kind in (_Unpruned, pms.Regression))
    np.testing.assert_allclose(reg.predict(stored.fit()), reg.predict(reg.fit()), rtol=1e-5)


def test_new_rows_count_by_their_weights():
    reg = regression("y ~ x + g", weights="k")
    fit, new = reg.fit(), DATA[:30]
    repeated = new.loc[np.repeat(new.index, new.k)].drop(columns="k")
    np.testing.assert_allclose(*(reg.marginal_effects(fit, new_data=each) for each in (new, repeated)), rtol=1e-6)


def test_later_edits_have_no_influence():
    data, weights = DATA.copy(), 1.0 + DATA.k.to_numpy()
    reg = regression("y ~ x", data, weights=weights)
    fit = reg.fit(cluster="age")
    data.loc[:, "x"] *= 2
    data.loc[:99, "age"], weights[:100] = 0, 9
    for same in (reg, pickle.loads(pickle.dumps(reg))):
        assert_same_fit(same.fit(cluster="age"), fit)
