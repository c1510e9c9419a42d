import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_scorematch as pms
from tests.support import assert_same_fit, count_frame, finds

DATA = count_frame(300).assign(
    g=np.tile(["b", "a", "c"], 100), z=np.linspace(-1, 1, 300), o=0.1, w=2, id=np.arange(300) // 3
)
FORMULA = "y ~ scale(x) + g"


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame(DATA.to_dict("list")),
        pl.DataFrame(DATA.to_dict("list")).cast({"g": pl.Categorical, "y": pl.UInt8}),
        DATA.convert_dtypes(),
        DATA.astype(object),
        DATA.set_axis(np.zeros(300)),
        DATA.assign(g=pd.Categorical(DATA["g"], ["unused", "a", "b", "c"])),
        DATA.to_dict("list"),
    ],
)
def test_every_kind_of_frame_gives_the_same_fit_and_predictions(frame):
    plain, other = pms.Regression(FORMULA, DATA), pms.Regression(FORMULA, frame)
    assert_same_fit(plain.fit(), other.fit())
    np.testing.assert_allclose(plain.predict(plain.fit(), frame), other.predict(other.fit(), DATA), rtol=1e-6)


def test_missing_values_are_named_or_dropped_with_one_mask():
    data, options = DATA.astype({"w": float, "id": float}), {"dispersion": "~ z", "offset": "o", "weights": "w"}
    for row, name in enumerate(["y", "x", "g", "z", "o", "w", "id"]):
        data.loc[row, name] = None
    with pytest.raises(pms.DataError, match=r"'y'.*'x'.*'g'.*'z'.*'o'.*'w'.*'id'.*dropna=True"):
        pms.Regression(FORMULA, data, cluster="id", **options)
    with finds("dropped rows", naming="7 of 300"):
        regression = pms.Regression(FORMULA, data, cluster="id", dropna=True, **options)
    complete = pms.Regression(FORMULA, DATA[7:], cluster="id", **options)
    assert regression.n_dropped == 7
    assert_same_fit(regression.fit(), complete.fit())
    with finds("dropped rows"):
        late = pms.Regression(FORMULA, data, dropna=True, **options)
        pd.testing.assert_frame_equal(late.predict(late.fit(cluster="id")), complete.predict(complete.fit()))


@pytest.mark.parametrize("odd", ["3,5", "1 200", "n/a", "12%"])
def test_numbers_read_as_text_are_refused(odd):
    with pytest.raises(pms.DataError, match=f"'x' holds numbers as text, such as '{odd}'"):
        pms.Regression(FORMULA, DATA.assign(x=[*DATA["x"].round(3).astype(str)[1:], odd]))


def test_numeric_labels_are_accepted_when_marked():
    assert_same_fit(
        pms.Regression("y ~ C(g)", DATA.assign(g=DATA["g"].map({"a": "1", "b": "2", "c": "3"}))).fit(),
        pms.Regression("y ~ g", DATA).fit(),
    )


@pytest.mark.parametrize("name", ["body mass", "body.mass", "âge (années)", "a|b"])
def test_any_column_name_works_in_backticks(name):
    data, plain = DATA.rename(columns={"x": name}), pms.Regression(FORMULA, DATA)
    regression = pms.Regression(f"y ~ scale(`{name}`) + g", data)
    np.testing.assert_allclose(regression.predict(regression.fit(), data[:1]), plain.predict(plain.fit())[:1])


REFUSED = [
    ("y ~ scale(xx)", DATA, "Did you mean 'x'"),
    ("y ~ x + 1|g", DATA, "Group effects go in brackets"),
    ("y ~ x + offset(o)", DATA, "offset="),
    ("y - w ~ x", DATA, "nothing is arithmetic"),
    ("y + 1 ~ x", DATA, "nothing is arithmetic"),
    ("y ~ I(id^2)", DATA, "not a power"),
    ("y ~ I(~id * x)", DATA, "negates flags"),
    ("y ~ x + y", DATA, "also a covariate"),
    ("y ~ x + g", DATA.assign(g="a"), "only the level 'a'"),
    ("~ x", DATA, "needs a response"),
    ("y ~ x +", DATA, "Cannot read"),
    ("y ~ np.log(x)", DATA, r"'np.log\(x\)' is infinite or undefined"),
    ("y ~ nothing(x)", DATA, "nothing"),
    ("g ~ x", DATA, "holds labels"),
    ("x ~ z", DATA, "negative"),
    ("y + w ~ x", DATA, "count_graph"),
    ("y ~ x", DATA[:0], "no rows"),
    ("y ~ x", DATA.set_axis(["x", "y", "x", "z", "o", "w", "id"], axis=1), "several columns"),
    ("y ~ x", pd.DataFrame({"x;y": ["1;2"]}), "separator"),
    ("y ~ day", DATA.assign(day=pd.date_range("2020", periods=300)), "dates"),
    ("y ~ name", DATA.assign(name=[f"n{i}" for i in range(300)]), "300 different texts"),
    ("y ~ C(x):C(z)", DATA, "5,000"),
]


@pytest.mark.parametrize(("formula", "data", "message"), REFUSED)
def test_what_would_be_misread_is_refused(formula, data, message):
    with pytest.raises(ValueError, match=message):
        pms.Regression(formula, data)


def test_levels_that_differ_only_in_spelling_bring_a_warning():
    with finds("similar labels", naming="'a' and 'A '"):
        pms.Regression(FORMULA, DATA.assign(g=DATA["g"].replace("c", "A ")))


def test_whole_numbers_do_not_overflow():
    data = DATA.assign(t=DATA["id"] * 10**8, s=DATA["id"] % 7 * 10**10)
    assert_same_fit(
        *(pms.Regression("y ~ I(t**3) + t:s", frame).fit() for frame in (data, data.astype({"t": float, "s": float})))
    )


def test_python_code_may_hold_a_bar():
    assert_same_fit(
        pms.Regression("y ~ C((z > 0) | (np.abs(x) > 1))", DATA).fit(),
        pms.Regression("y ~ b", DATA.assign(b=(DATA["z"] > 0) | (DATA["x"].abs() > 1))).fit(),
    )


def test_cluster_labels_may_be_text_and_their_gaps_are_seen():
    labels = "s" + DATA["id"].astype(str)
    for cluster in ("name", labels.tolist(), pd.Categorical(labels)):
        assert_same_fit(
            pms.Regression(FORMULA, DATA.assign(name=labels), cluster=cluster).fit(),
            pms.Regression(FORMULA, DATA).fit(cluster="id"),
        )
    for cluster in ([np.nan, *labels[1:]], np.ma.masked_equal(DATA["id"].to_numpy(), 0)):
        with pytest.raises(pms.DataError, match="missing: 'cluster'"):
            pms.Regression(FORMULA, DATA, cluster=cluster)


def test_labels_with_gaps_predict_rows_without():
    data = pl.DataFrame(
        {"y": DATA["y"].to_numpy(), "b": [None, *(DATA["z"][1:] > 0)], "k": [None, *(DATA["id"][1:] % 2)]}
    )
    with finds("dropped rows", naming=" 1 of"):
        regression = pms.Regression("y ~ C(b) + C(k)", data, dropna=True)
    fit = regression.fit()
    assert list(fit.params["coef"]) == ["Intercept", "C(b)[T.1]", "C(k)[T.1]"]
    np.testing.assert_allclose(regression.predict(fit, data[1:]), regression.predict(fit))


def test_a_rare_level_brings_a_warning():
    with finds("rare levels", naming="inform rare,"):
        pms.Regression("y ~ x + rare", DATA.assign(rare=DATA.index.isin(DATA.index[DATA["y"] == 2][:3]))).fit()


@pytest.mark.slow
@pytest.mark.parametrize("data", [DATA.copy(), {name: DATA[name].to_numpy().copy() for name in DATA}])
def test_a_regression_keeps_its_data_and_pickles(data):
    regression = pms.Regression("y ~ half(x)", data, context={"half": lambda x: x / 2}, priors={})
    fit = regression.fit(cluster="id")
    effects = regression.marginal_effects(fit)
    data["x"] *= 10
    for same in (regression, pickle.loads(pickle.dumps(regression))):
        assert_same_fit(same.fit(cluster="id"), fit)
        np.testing.assert_allclose(same.marginal_effects(fit), effects)
