"""What the engine asks of a model: first derivatives at most, in any precision, wherever a covariate's zero lies."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import special

import pymc_scorematch as pms
from pymc_scorematch.engine.model import ModelProblem
from pymc_scorematch.engine.problem import Expansion
from pymc_scorematch.optimiser.newton import Newton
from tests.support import assert_same_fit, cmp_model, counts, finds, value

X, Y = counts()


class Opaque(Op):
    """exp(x), from an operation without a gradient."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, storage):
        storage[0][0] = np.asarray(np.exp(inputs[0]))


def with_dispersion(link):
    with pm.Model() as model:
        nu = link(X @ pm.Normal("gamma", shape=2))
        pms.score_matching("y", pms.CMP(X @ pm.Normal("beta", shape=2), nu), observed=Y)
    return model


@pytest.mark.parametrize("link", [Opaque(), lambda x: pt.stack([pt.exp(x / 2)] * 2).prod(axis=0)], ids=["none", "one"])
def test_a_predictor_needs_no_second_derivative(link):
    assert_same_fit(pms.fit_map(with_dispersion(link)), pms.fit_map(with_dispersion(pt.exp)))


def test_a_deterministic_without_a_derivative_loses_only_its_own_standard_error():
    with cmp_model(X, Y) as model, finds("no derivative", naming="sign, opaque"):
        pm.Deterministic("sign", model["nu"] > 1)
        pm.Deterministic("opaque", Opaque()(model["nu"]))
        pm.Deterministic("product", pt.exp(model["beta"]).prod())
        fit = pms.fit_map()
    assert np.isnan(fit.se["sign"]) and np.isnan(fit.se["opaque"])
    assert fit.params["opaque"] == pytest.approx(np.exp(float(fit.params["nu"])))
    total = np.sqrt(fit.covariance("beta").to_numpy().sum())
    assert fit.se["product"] == pytest.approx(float(fit.params["product"]) * total)
    assert_same_fit(fit, pms.fit_map(cmp_model(X, Y)), ["beta", "nu"])


@pytest.mark.slow
def test_an_ising_density_gives_the_pseudolikelihood():
    y = (np.random.default_rng(0).normal(size=(500, 4)) + X[:1, :1] * np.linspace(-1, 1, 500)[:, None] > 0) * 1.0
    upper = np.triu_indices(4, 1)
    with pm.Model():
        field, coupling = pm.Flat("field", shape=4), pt.zeros((4, 4))[upper].set(pm.Flat("coupling", shape=6))
        density = pms.Density(lambda y: y @ field + (y @ coupling * y).sum(axis=1), support=pms.Integers(0, 1))
        pms.score_matching("y", density, observed=y, loss=pms.DiscreteLoss("log"))
        found = pms.fit_map().params
    matrix = np.zeros((4, 4))
    matrix[upper] = found["coupling"]
    residuals = y - special.expit(found["field"].to_numpy() + y @ (matrix + matrix.T))
    np.testing.assert_allclose([*residuals.sum(axis=0), *(y.T @ residuals + residuals.T @ y)[upper]], 0, atol=1e-6)


def test_many_indexed_levels_equal_their_dummy_columns():
    level = np.arange(6000) % 40
    y = np.random.default_rng(0).poisson(np.exp(1 + level / 40))
    with pm.Model():
        pms.score_matching("y", pms.CMP(pm.Flat("beta", shape=40)[level], pm.HalfFlat("nu")), observed=y)
        indexed = pms.fit_map(cluster=np.arange(6000) // 7)
    assert_same_fit(indexed, pms.fit_map(cmp_model(np.eye(40)[level] + 1e-12, y), cluster=np.arange(6000) // 7))


def test_an_ordinary_likelihood_far_from_its_start_is_stabilised():
    age, z = np.linspace(20, 80, 300), np.arange(300) % 2
    with pm.Model():
        pms.score_matching("y", pms.CMP(pm.Normal("a"), 1.0), observed=Y)
        pm.Bernoulli("z", logit_p=pm.Normal("b", initval=1) * age, observed=z)
        slope = float(pms.fit_map(use_prior=False).params["b"])
    assert age @ (z - special.expit(slope * age)) == pytest.approx(0, abs=1e-6)


def test_a_users_sum_of_exponentials_is_stabilised_and_other_overflow_is_an_error():
    def poisson(y, mean):
        return y * np.log(mean) - pt.gammaln(y + 1)

    mixture = pms.Density(
        lambda y: pt.log(pt.exp(poisson(y, 750)) + pt.exp(poisson(y, 800) - 50)), support=pms.Integers()
    )
    assert mixture.mean() == pytest.approx(775)
    with pytest.raises(ValueError, match="overflows"):
        pms.Density(lambda y: pt.log(pt.sinh(poisson(y, 750) + 10) + 1e5), support=pms.Integers()).mean()


def test_a_users_loop_is_left_as_it_was():
    with pm.Model() as model:
        memory = pm.Beta("memory", 2, 2)
        total = pytensor.scan(lambda x, last, r: x + r * last, X[:, 1], pt.zeros(()), memory, return_updates=False)
        before = pytensor.dprint(total, file="str")
        pms.score_matching("y", pms.CMP(pm.Normal("b") * total, 1.0), observed=Y)
    assert pytensor.dprint(total, file="str") == before
    assert model.dlogp().ndim == 1


@pytest.mark.slow
def test_threads_share_no_storage():
    covariance = np.array([[1, 0.5], [0.5, 1]])
    y = np.random.default_rng(0).multivariate_normal([1, 2], covariance, 60)
    with pm.Model():
        pms.score_matching("y", pms.Density.from_dist(pm.MvNormal.dist(pm.Flat("mu", shape=2), covariance)), observed=y)
        fit = pms.fit_map()
    np.testing.assert_allclose(fit.params["mu"], y.mean(axis=0))
    with ThreadPoolExecutor(3) as pool:
        here, there = (pms.bootstrap(fit, 20, kind="rows", executor=e, random_seed=0).summary() for e in (None, pool))
    np.testing.assert_array_equal(here, there)


@pytest.mark.parametrize("degree", [2, 3])
def test_nothing_depends_on_where_a_covariates_zero_lies(degree):
    year = np.random.default_rng(0).integers(2000, 2021, 300)
    found = []
    for t in (year - 2010.0, 1.0 * year):
        powers = np.vander(t, degree + 1, increasing=True)
        with cmp_model(powers, Y, sd=1e12) as model:
            pm.Deterministic("fitted", powers[:5] @ model["beta"])
            fit = pms.fit_map(use_prior=False)
        test = fit.wald_test({f"beta[{j}]": 0 for j in range(1, degree + 1)})
        found.append([*fit.summary(["fitted", "nu"])[["estimate", "se"]].to_numpy().ravel(), test.statistic])
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_exact_collinearity_is_named_beside_a_raw_year():
    year = np.random.default_rng(0).integers(2000, 2021, 300)
    data = pd.DataFrame({"year": year, "y": Y, "square": (year - 2010) ** 2})
    with pytest.raises(pms.ConvergenceError, match="square"):
        pms.Regression("y ~ year + I(year**2) + square", data).fit()


@pytest.mark.parametrize("rows", [1, 6])
def test_miscoded_covariates_do_not_hold_a_bounded_loss_in_a_local_minimum(rows):
    x, y = counts(800, (1, 0.3), 1)
    miscoded = np.vstack([np.tile([1, 999], (rows, 1)), x[rows:]])
    with finds("misfit", naming="positions 0"):
        fit = pms.fit_map(cmp_model(miscoded, y))
    assert_same_fit(fit, pms.fit_map(cmp_model(x[rows:], y[rows:])))


def test_miscoded_covariates_that_hold_the_lowest_minimum_are_named():
    x, y = counts(800, (1, 0.3), 1)
    with finds("two minima", naming=r"20 rows \(positions 0, 1, 2"):
        pms.fit_map(cmp_model(np.vstack([np.tile([1, 999], (20, 1)), x[20:]]), y))


def test_single_precision_gives_the_double_precision_fit():
    with pytensor.config.change_flags(floatX="float32"):
        single = pms.fit_map(cmp_model(X, Y, sd=2))
    assert_same_fit(single, pms.fit_map(cmp_model(X, Y, sd=2)))


def test_variables_with_named_dimensions_equal_plain_ones():
    with pm.Model(coords={"coef": range(2), "row": range(300)}):
        log_lam = (pmd.Data("x", X, dims=("row", "coef")) * pmd.Normal("beta", 0, 2, dims="coef")).sum("coef")
        pms.score_matching("y", pms.CMP(log_lam, pmd.HalfNormal("nu", 2)), observed=Y)
        assert_same_fit(pms.fit_map(), pms.fit_map(cmp_model(X, Y, sd=2)))


def test_a_loop_in_a_continuous_density_gives_the_right_loss_or_is_refused():
    def looped(y):
        totals = pytensor.scan(
            lambda c, last, y: last * y + c, [np.array([-1.0, 0, 0, 0.5, 0])], [0 * y], [y], return_updates=False
        )
        return totals[-1]

    y = np.linspace(-1, 1, 5)
    try:
        found = value(pms.pointwise_loss(pms.Density(looped, support=pms.Reals()), y))
    except NotImplementedError as error:
        assert pm.__version__.startswith("5") and "Write the loop in Python" in str(error)
    else:
        np.testing.assert_allclose(found, (0.5 - 4 * y**3) ** 2 - 24 * y**2)


def test_rounding_that_hides_the_last_decrease_does_not_fail_the_search():
    class Rounded:
        """A parabola whose computed values err by a few parts in 1e11, the wrong way."""

        def value(self, theta):
            return 1e3 + theta @ theta / 2 - 2e-4 * theta[0]

        def expand(self, theta):
            return Expansion(self.value(theta), theta, np.eye(1))

    space = ModelProblem(cmp_model(X[:, :1], Y)).space
    space.lower, space.upper = np.array([[-np.inf], [np.inf]])
    assert abs(Newton(Rounded(), space, np.arange(1)).run(np.array([1e-4])).theta[0]) <= 1e-4


def test_a_search_does_not_creep_up_to_a_jump():
    visited = []

    class Cliff:
        """A parabola that jumps up at 1, on the way to its minimum."""

        def value(self, theta):
            visited.append(theta)
            return (theta[0] - 5) ** 2 / 2 + 100 * (theta[0] > 1)

        def expand(self, theta):
            return Expansion(self.value(theta), theta - 5, np.eye(1))

    space = ModelProblem(cmp_model(X[:, :1], Y)).space
    space.lower, space.upper = np.array([[-np.inf], [np.inf]])
    with pytest.raises(pms.ConvergenceError) as caught:
        Newton(Cliff(), space, np.arange(1), least_fall=2.5e-3).run(np.zeros(1))
    assert caught.value.reached == pytest.approx(1, abs=0.01)
    assert len(visited) < 200


def test_a_search_does_not_creep_along_a_cliff():
    path = []

    class Ledge:
        """A slope with a jump that stays just ahead, as a bending one does."""

        def value(self, theta):
            return -theta[0] + 100 * (theta[0] > path[-1] + 1e-4)

        def expand(self, theta):
            path.append(theta[0])
            return Expansion(self.value(theta), -np.ones(1), np.eye(1))

    space = ModelProblem(cmp_model(X[:, :1], Y)).space
    space.lower, space.upper = np.array([[-np.inf], [np.inf]])
    with pytest.raises(pms.ConvergenceError):
        Newton(Ledge(), space, np.arange(1)).run(np.zeros(1))
    assert len(path) < Newton.most_steps / 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_creeps_towards_infinity_is_not_taken_to_have_stalled(seed):
    """Outliers give these responses a longer tail than an exponential's, the limit of a truncated Gaussian."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    y = pms.simulate(pms.TruncatedNormal(1 + x / 2, 1), random_seed=rng) + 9 * (np.arange(1000) < 20)
    with pytest.raises(pms.ConvergenceError, match="No finite estimate"):
        pms.Regression("y ~ x", {"x": x, "y": y}, "truncated_normal").fit()


@pytest.mark.parametrize("power", [2, 3, 4.0])
@pytest.mark.slow
def test_a_residual_of_exactly_zero_has_all_its_derivatives(power):
    y = np.random.default_rng(0).normal(1, 1, 200)

    def fit(first):
        with pm.Model():
            mu = pm.Normal("mu", 0, 5)
            density = pms.Density(lambda y: -((y - mu) ** 2) / 2 - (y - mu) ** power / 100, support=pms.Interval(-9, 9))
            pms.score_matching("y", density, observed=np.append(first, y))
            return pms.fit_map().summary()[["estimate", "se"]]

    np.testing.assert_allclose(fit(0.0), fit(1e-9), rtol=1e-6)


@pytest.mark.slow
def test_a_likelihood_with_only_one_derivative_is_fitted_beside_a_term():
    rng = np.random.default_rng(1)
    with pm.Model():
        gamma = pm.Gamma.dist(pm.HalfNormal("shape", 5), pm.HalfNormal("rate", 5))
        pms.score_matching("y", pms.Density.from_dist(gamma), observed=rng.gamma(3, 0.5, 400))
        pm.Censored("censored", gamma, lower=None, upper=2, observed=np.minimum(rng.gamma(3, 0.5, 12), 2))
        table = pms.fit_map().summary()
    assert ((table["estimate"] - [3, 2]).abs() < 3 * table["se"]).all()
