"""What only large problems do (subsamples, blocks, threads, sparse designs) changes no result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pymc_scorematch as pms
from pymc_scorematch.design import matrix as design
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.numerics import threads
from tests.support import assert_same_fit, count_frame


def poisson_glm(x, y, weights):
    """Return Poisson maximum likelihood and its HC0 errors, by iterated least squares."""
    beta = np.zeros(x.shape[1])
    for _ in range(15):
        mu = np.exp(x @ beta)
        bread = np.linalg.inv(x.T * (weights * mu) @ x)
        beta = beta + bread @ (weights * (y - mu) @ x)
    return beta, np.sqrt(np.diag(bread @ (x.T * (weights * (y - mu) ** 2) @ x) @ bread))


@pytest.fixture(scope="module")
def many_rows():
    return count_frame(160_000).assign(w=np.arange(160_000) % 3)


@pytest.mark.slow
def test_many_rows_give_the_glm(many_rows):
    table = pms.Regression("y ~ x", many_rows, "poisson", loss="likelihood", weights="w").fit().summary()
    beta, se = poisson_glm(np.vander(many_rows["x"], 2, True), many_rows["y"].to_numpy(), many_rows["w"].to_numpy())
    assert (np.abs(table["estimate"] - beta) < 1e-4 * se).all()
    np.testing.assert_allclose(table["se"], se, rtol=2e-4)


@pytest.mark.parametrize("options", [{}, {"loss": "robust", "weights": "w"}, {"family": "negative_binomial"}])
@pytest.mark.slow
def test_a_start_from_a_subsample_gives_the_fit_of_a_search_of_all_rows(many_rows, options, monkeypatch):
    regression = pms.Regression("y ~ x + I(x**2)", many_rows, **options)
    quick = regression.fit().summary()
    monkeypatch.setattr(Problem, "subsample", lambda self: None)
    full = regression.fit().summary()
    assert (np.abs(quick["estimate"] - full["estimate"]) < 1e-4 * full["se"]).all()
    np.testing.assert_allclose(quick["se"], full["se"], rtol=2e-4)


@pytest.mark.slow
def test_a_level_of_one_row_among_many_is_known_to_have_no_meat(many_rows):
    plain = pms.Regression("y ~ x", many_rows)._problem(False)
    drawn = plain.subsample()._chosen[0]
    data = many_rows.assign(alone=np.arange(len(many_rows)) == drawn[many_rows["y"].to_numpy()[drawn] == 3][0])
    with pytest.warns(pms.ReliabilityWarning) as caught:
        fit = pms.Regression("y ~ x + alone", data, loss="efficient").fit()
    assert any("cannot show the sampling error of beta[alone" in str(each.message) for each in caught)
    assert fit.se["beta"][-1] > 0.1


@pytest.mark.parametrize("absent", range(1, 16, 2))
def test_a_level_that_the_rows_of_the_first_guess_miss_is_fitted(many_rows, absent):
    rows, common = np.arange(10_000), np.random.default_rng(0).choice(np.delete(range(16), absent), 10_000)
    # The guess takes every second row.
    level = np.where((rows % 2 == 1) & (rows < 200), absent, common)
    data = many_rows[:10_000].assign(level=pd.Categorical(level))
    found = pms.Regression("y ~ x + level", data, "truncated_normal", lower=None).fit().params["beta"]
    x = np.column_stack([rows**0, data["x"], np.eye(16)[level, 1:]])
    np.testing.assert_allclose(found, np.linalg.lstsq(x, data["y"], rcond=None)[0], atol=1e-5)


def test_a_design_in_blocks_is_the_design_in_one_piece(many_rows, monkeypatch):
    data = many_rows[:300].assign(level=np.repeat(["c", "a", "b"], 100), flag=np.arange(300) > 250)
    formula = "y ~ level * scale(x) + flag + C(w, contr.sum, levels=[2, 0, 1]) + bs(x, df=4)"
    whole = pms.Regression(formula, data)._rows
    monkeypatch.setattr(design, "_BLOCK", 64)
    in_blocks = pms.Regression(formula, data)._rows
    assert in_blocks.location.names == whole.location.names
    np.testing.assert_array_equal(in_blocks.covariates.x, whole.covariates.x)


def test_later_edits_do_not_reach_a_long_frame(many_rows):
    data = many_rows[:30_000].copy().set_axis(np.arange(30_000) // 2)
    regression = pms.Regression("y ~ x", data, weights="w")
    before = regression.fit().summary()
    data.iloc[:, :] = 1
    for each in (regression, pickle.loads(pickle.dumps(regression))):
        pd.testing.assert_frame_equal(each.fit().summary(), before)


@pytest.mark.parametrize("loss", ["paper", "efficient"])
def test_the_number_of_threads_changes_no_digit(many_rows, loss, monkeypatch):
    def fit(count):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        monkeypatch.setattr(threads, "cores", lambda: count)
        return pms.Regression("y ~ x", many_rows, loss=loss).fit().cov

    pd.testing.assert_frame_equal(fit(2), fit(5), check_exact=True)


@pytest.mark.parametrize(
    ("formula", "options", "fitting"),
    [
        ("y ~ x + level", {"weights": "w"}, {}),
        ("y ~ year + I(year**2) + level", {"family": "poisson"}, {"cluster": "g"}),
        ("y ~ x + C(level, contr.sum)", {"family": "truncated_normal", "lower": None, "loss": "robust"}, {}),
        ("y ~ x + level", {"priors": {}}, {"cov_type": "HC3"}),
    ],
)
@pytest.mark.slow
def test_a_sparse_design_gives_the_fit_of_a_dense_one(formula, options, fitting, monkeypatch):
    rows = np.arange(3000)
    data = count_frame(3000, (1.5, 0.3), 1)
    data = data.assign(level=pd.Categorical(rows % 60), year=2000 + rows % 7, w=1 + rows % 2, g=rows // 10)
    plain = pms.Regression(formula, data, **options)
    monkeypatch.setattr(design, "_MANY_CELLS", 0)
    thin = pms.Regression(formula, data, **options)
    assert sparse.issparse(thin._rows.covariates.x) and not sparse.issparse(plain._rows.covariates.x)
    fits = thin.fit(**fitting), plain.fit(**fitting)
    assert_same_fit(*fits)
    np.testing.assert_allclose(thin.predict(fits[0], data[:5]), plain.predict(fits[1], data[:5]), rtol=1e-4)
    slopes = [
        each.marginal_effects(fit, formula.split()[2], new_data=data[:120])
        for each, fit in zip((thin, plain), fits, strict=True)
    ]
    np.testing.assert_allclose(*slopes, rtol=1e-3, atol=1e-6)
