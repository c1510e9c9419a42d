"""Inputs whose error or warning must name the cause."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import narwhals as nw
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pymc_scorematch as pms
from tests.support import finds

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.integers(0, 3, (80, 3)), columns=list("abc")).assign(x=RNG.normal(size=80))


@pytest.mark.parametrize("formula", ["a ~ (x + b]", "a ~ I(x[0)]", "a ~ {x + b)"])
def test_a_bracket_that_another_kind_closes(formula):
    with pytest.raises(ValueError, match="is closed by"):
        pms.Regression(formula, DATA, "poisson")


def test_a_narwhals_frame_is_read_in_silence():
    first, second = (pms.Regression("a ~ x", frame, "poisson").fit() for frame in (DATA, nw.from_native(DATA)))
    assert first.params.equals(second.params)


def test_a_measurement_among_items():
    with pytest.raises(pms.DataError, match=r"'x' is fractional.*covariate"):
        pms.Regression("a + b + x ~ 1", DATA, "ordinal_graph")


def test_a_binary_node_is_named():
    data = DATA.assign(flag=DATA["a"] > 0, z=RNG.normal(size=80)).astype(float)
    with finds("other support", naming="'flag'"):
        pms.Regression("x + flag + z ~ 1", data, "truncated_normal", lower=None)
    frame, density = data[["x", "flag"]], pms.TruncatedMvNormal(np.zeros(2), np.eye(2), lower=None)
    for given in [{"observed": frame}, {"observed": frame.to_numpy(), "dims": ("row", "node")}]:
        with (
            pm.Model(coords={"row": range(80), "node": ["x", "flag"]}),
            finds("other support", naming="'flag'"),
        ):
            pms.score_matching("y", density, **given)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_totals_below_a_column_with_gaps():
    data = pd.DataFrame({"y": [*DATA["a"].mask(DATA["b"] == 0), DATA["a"][DATA["b"] > 0].sum()]})
    with finds("misread file", naming="totals"):
        pms.Regression("y ~ 1", data, "poisson", dropna=True)


@pytest.mark.parametrize(("values", "spacing"), [(2 * (DATA[["a", "b"]] > 0) - 1, 2), (5 * DATA["a"], 5)])
def test_whole_numbers_that_skip_values(values, spacing):
    with pm.Model(), finds("other support", naming=f"{spacing} apart"):
        density = pms.Density(
            lambda y, a: a * (y if y.ndim == 1 else y.sum(axis=1)), pm.Normal("a"), support=pms.Integers(-1, 10)
        )
        pms.score_matching("y", density, observed=values)


def test_pythons_equality_in_a_logp():
    def logp(y, field, coupling):
        return field * y.sum(axis=1) + coupling * int(y[:, 0] == y[:, 1])

    with pm.Model(), pytest.raises(pms.ConvergenceError, match="coupling"):
        density = pms.Density(logp, pm.Normal("field"), pm.Normal("coupling"), support=pms.Integers(0, 2))
        pms.score_matching("y", density, observed=DATA[["a", "b", "c"]], loss="efficient")
        pms.fit_map()


@pytest.mark.parametrize("alpha", [np.array([1.0, 3.0, 4.0]), np.array([[1.0, 3.0, 4.0]])])
def test_a_multivariate_distribution_tells_its_dimension(alpha):
    assert pms.Density.from_dist(pm.Dirichlet.dist(alpha), pms.Simplex()).response_shape() == ((), 3)


@pytest.mark.slow
def test_the_kinds_of_zero_describe_the_recorded_rows():
    y = RNG.poisson(3, 300) * (RNG.random(300) > 0.3)
    regression = pms.Regression("y ~ 1", {"y": y}, "poisson", zero_inflation="~ 1", log_weight=lambda y: pt.log(2 + y))
    fit, counts = regression.fit(), np.arange(60)
    odds, mass = np.exp(fit.params["delta"].item()), stats.poisson.pmf(counts, np.exp(fit.params["beta"].item()))
    found = regression.predict(fit, {"y": [0]}, kind="extra_zero")["estimate"].item()
    assert found == pytest.approx(2 * odds / (2 * odds + mass @ (2 + counts)))


@pytest.mark.slow
def test_a_fit_in_threads_leaves_the_warning_filters_as_they_were():
    def fit(_):
        return pms.Regression("a ~ x + C(b, levels=[2, 1, 0])", DATA, "cmp").fit()

    fit(None)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit, range(20)))
    assert warnings.filters == before


def gamma(mu, shape):
    return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu))


def test_a_covariate_in_the_millions_hides_no_fault_of_a_logp():
    x, y = 1e6 * (DATA["x"].to_numpy() + 30), np.exp(DATA["x"])
    with pm.Model():
        mu = pt.exp(pm.Flat("a") + pm.Flat("b") * x)
        term = gamma(mu, pm.HalfFlat("shape"))
        pms.score_matching("y", term, observed=y, loss="efficient")
        kinked = pms.Density(lambda y, m: -pt.abs(y - m), mu, support=pms.Reals())
        with pytest.raises(ValueError, match="kink"):
            pms.score_matching("z", kinked, observed=y)


@pytest.mark.slow
def test_a_gradient_with_a_quotient_of_zero_is_rewritten_in_finite_time():
    y = np.random.default_rng(0).gamma(4, 0.5, 300)
    model = {"family": pms.Family(gamma, mu="log", shape="log"), "log_weight": pt.log, "loss": "moves", "upper": 4}
    regression = pms.Regression("y ~ 1", {"y": y[y < 4]}, priors={}, **model)
    table = regression.fit(calibration="magnitude").summary("shape")
    assert abs(table["estimate"].item() - 3) < 3 * table["se"].item()


@pytest.mark.slow
def test_a_calibration_that_misplaces_the_mode_says_so():
    sprayed = [3, 5, 12, 6, 4, 3, 5, 5, 5, 5, 2, 4]  # Spray D of R's InsectSprays.
    with pm.Model():
        density = pms.NegativeBinomial(pm.Normal("b", 0, 2.5), pm.HalfCauchy("alpha", 5))
        pms.score_matching("y", density, observed=sprayed, loss="likelihood")
        with finds("overstretched"):
            pms.fit_map(cov_type="HC3")
        fit = pms.fit_map(cov_type="HC3", calibration="magnitude")

    def minus_log_posterior(point):
        b, alpha = point
        likelihood = stats.nbinom.logpmf(sprayed, alpha, alpha / (alpha + np.exp(b))).sum()
        return b**2 / 12.5 + np.log1p(alpha**2 / 25) - fit.learning_rates["y"] * likelihood

    exact = optimize.minimize(minus_log_posterior, [1.5, 3], method="Nelder-Mead").x
    assert fit.summary()["estimate"].tolist() == pytest.approx(exact, rel=0.01)


def test_a_likelihood_without_a_minimum_is_refused_under_priors():
    with pm.Model(), pytest.raises(pms.ConvergenceError, match="alpha"):
        density = pms.NegativeBinomial(pm.Normal("b"), pm.HalfCauchy("alpha", 5))
        pms.score_matching("y", density, observed=[4, 5, 6] * 10, loss="likelihood")
        pms.fit_map()
