import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_scorematch as pms
from tests.support import assert_same_fit, cmp_model, counts, finds, value

X, Y = counts(60)
Y[:2] = 0, 255
FORMS = {
    "list": Y.tolist(),
    "column": Y[:, None],
    "shuffled index": pd.Series(Y, index=np.random.default_rng(0).permutation(60)),
    "floats": Y.astype("float32"),
    "uint8": Y.astype("uint8"),
    "nullable": pd.Series(Y, dtype="Int64"),
    "polars": pl.Series(Y),
    "frame": pl.DataFrame({"y": Y}),
    "unmasked": np.ma.array(Y),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_of_the_response_gives_the_same_fit(form):
    assert_same_fit(pms.fit_map(cmp_model(X, FORMS[form])), pms.fit_map(cmp_model(X, Y)))


def test_booleans_and_narrow_shared_data_give_the_same_loss():
    density = pms.CMP(0.3, 0.5)
    with pm.Model():
        for given, plain in ((Y > 1, 1.0 * (Y > 1)), (pm.Data("y", Y.astype("uint8")[:, None]), Y)):
            np.testing.assert_array_equal(*(value(pms.pointwise_loss(density, y)) for y in (given, plain)))


BAD = [
    ([1, -1, 2, -3], r"negative.*2 rows \(positions 1, 3\)"),
    ([1, 2.5, 2], r"fractional.*1 row \(position 1\)"),
    ([1, np.nan, np.inf], r"missing or infinite in 2 rows \(positions 1, 2\)"),
    (pd.Series([1, pd.NA], dtype="Int64"), "missing"),
    (pd.Series([True, pd.NA], dtype="boolean"), "missing"),
    (pl.Series([1, None]), "missing"),
    (np.ma.array([1, 2], mask=[True, False]), "missing"),
    ([1, 11], "above the upper bound"),
    (["1", "n/a"], "text"),
    (np.array([2**53 + 1]), r"2\^53"),
    (np.ones((3, 2)), "one response"),
    (np.ones((3, 2, 2)), "shape"),
    ([[1, 2], [3]], "length"),
    ([], "no rows"),
    (3, "shape"),
]


@pytest.mark.parametrize(("y", "message"), BAD)
def test_bad_data_are_refused_when_the_term_is_built(y, message):
    with pm.Model() as model, pytest.raises(pms.DataError, match=message):
        pms.score_matching("y", pms.CMP(pm.Normal("a"), 1, upper=10), observed=y)
    assert not model.potentials


@pytest.mark.parametrize("x", [X[:50], X[:, None, :], np.where(X > 2, np.nan, X) * [1, np.nan]])
def test_covariates_that_do_not_line_up_are_refused(x):
    with pm.Model(), pytest.raises(pms.DataError, match="log_lam"):
        pms.score_matching("y", pms.CMP((x * pm.Normal("b", shape=2)).sum(axis=-1), 1), observed=Y)


@pytest.mark.parametrize("weights", [-np.ones(60), np.ones(59), np.zeros(60), np.full(60, np.nan)])
def test_bad_weights_are_refused(weights):
    with pytest.raises(pms.DataError, match="eight"):
        cmp_model(X, Y, weights=weights)


def test_minibatches_are_refused():
    with pm.Model():
        x, y = pm.Minibatch(X, Y, batch_size=10)
        for density, observed in ((pms.CMP(0, 1), y), (pms.CMP(x @ pm.Normal("b", shape=2), 1), Y[:10])):
            with pytest.raises(pms.DataError, match="Minibatch"):
                pms.score_matching("y", density, observed=observed)


def test_rows_that_pile_up_on_a_bound_bring_a_warning_and_a_stray_one_does_not():
    y = np.random.default_rng(0).normal(1, 1, 200)
    with finds("censored"):
        pms.pointwise_loss(pms.TruncatedNormal(0, 1), np.maximum(y, 0))
    assert np.isfinite(value(pms.pointwise_loss(pms.TruncatedNormal(0, 1), np.append(y[y > 0], 0)))).all()


def test_the_potential_is_the_weighted_loss_times_minus_the_rate():
    density, weights = pms.CMP(0.3, 0.5), np.arange(60)
    with pm.Model():
        potential = pms.score_matching("y", density, observed=Y, weights=weights, learning_rate=2.5)
    np.testing.assert_allclose(value(potential), -2.5 * weights * value(pms.pointwise_loss(density, Y)))


def test_bad_data_set_later_are_noticed():
    with pm.Model():
        potential = pms.score_matching("y", pms.CMP(pm.Normal("a"), 1), observed=pm.Data("response", Y))
        pm.set_data({"response": -Y})
        assert not np.isfinite(value(potential).sum())
        with pytest.raises(pms.DataError, match="negative"):
            pms.fit_map()


@pytest.mark.slow
def test_a_copy_of_a_model_is_fitted_on_its_own_variables():
    model = cmp_model(X, Y, sd=5)
    assert_same_fit(pms.fit_map(model.copy()), pms.fit_map(model), ["beta", "nu"])
    with pm.Model() as poisson:
        pms.score_matching("y", pms.CMP(X @ pm.Normal("beta", 0, 5, shape=2), 1), observed=Y)
    assert_same_fit(pms.fit_map(pm.do(model, {"nu": 1.0})), pms.fit_map(poisson), "beta")


def test_a_frozen_model_keeps_its_terms():
    with pm.Model(coords={"row": range(60)}) as model:
        density = pms.CMP(pm.Normal("a") + pm.Normal("b") * pm.Data("x", X[:, 1], dims="row"), 1)
        pms.score_matching("y", density, observed=pm.Data("response", Y, dims="row"), dims="row")
    assert_same_fit(pms.fit_map(freeze_dims_and_data(model)), pms.fit_map(model), ["a", "b"])


def test_a_tensor_is_not_mistaken_for_a_model_variable_of_its_name():
    with pm.Model():
        x = pytensor.shared(X, name="x")
        pm.Deterministic("x", 10 * x)
        pms.score_matching(
            "y", pms.CMP(x @ pm.Flat("beta", shape=2), pm.HalfFlat("nu")), observed=pytensor.shared(Y, name="y")
        )
        assert_same_fit(pms.fit_map(), pms.fit_map(cmp_model(X, Y)), ["beta", "nu"])
