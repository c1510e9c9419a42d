"""The loss on moves finds known truths on every support, from far starts and across kinks."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_scorematch as pms
from tests.support import UNCOMPILED, count_frame, finds

X = np.random.default_rng(0).normal(size=600)


def line():
    return pm.Normal("a", 0, 1000) + pm.Normal("b", 0, 1000) * X


def in_disc(y):
    return (y**2).sum(axis=1) < 1


def von_mises(rng):
    density = pms.Density(lambda y, mu, k: k * pt.cos(y - mu), line(), pm.HalfFlat("kappa"), support=pms.Circle())
    return density, rng.vonmises(2.8 + 1.5 * X, 4) % (2 * np.pi), [2.8, 1.5, 4]


def two_harmonics(rng):
    params = pm.Normal("mu", 0, 10), pm.HalfFlat("kappa"), pm.Flat("a")
    density = pms.Density(lambda y, mu, k, a: k * pt.cos(y - mu) + a * pt.cos(2 * y), *params, support=pms.Circle())
    return density, rng.vonmises(-2.6, 2, 600), [-2.6, 2, 0]


def torus(rng):
    def logp(y, mu, kappa, link):
        cosines = pt.cos(y[:, 0] - mu[0]) + pt.cos(y[:, 1] - mu[1])
        return kappa * cosines + link * pt.sin(y[:, 0] - mu[0]) * pt.sin(y[:, 1] - mu[1])

    density = pms.Density(logp, pm.Flat("mu", shape=2), pm.HalfFlat("kappa"), pm.Flat("link"), support=pms.Circle())
    return density, rng.vonmises([2.8, -2.4], 3, (600, 2)), [2.8, -2.4, 3, 0]


def gamma(rng):
    density = pms.Density.from_dist(pm.Gamma.dist(pm.HalfFlat("shape"), pm.HalfFlat("rate")))
    return density, rng.gamma(2, 2, 600), [2, 0.5]


def far_column(rng):
    logp = lambda y, field, mu: field * y[:, 0] - pt.log1p((y[:, 1] - mu) ** 2)  # noqa: E731
    density = pms.Density(logp, pm.Flat("field"), line(), support=pms.Columns(pms.Integers(0, 1), pms.Reals()))
    return density, np.column_stack([rng.random(600) < 0.5, 900 + 70 * X + rng.standard_cauchy(600)]), [0, 900, 70]


def fisher(rng):
    y = stats.vonmises_fisher([0, 0.6, 0.8], 500).rvs(600, random_state=rng)
    return pms.Density(lambda y, eta: y @ eta, pm.Flat("eta", shape=3), support=pms.Sphere()), y, [0, 300, 400]


def dirichlet(rng):
    density = pms.Density.from_dist(pm.Dirichlet.dist(pm.HalfFlat("alpha", shape=3)), pms.Simplex())
    return density, rng.dirichlet([0.7, 3, 5], 600), [0.7, 3, 5]


def disc(rng):
    y = rng.normal([0.4, 0], 0.5, (2000, 2))
    logp = lambda y, mu: -2 * ((y - mu) ** 2).sum(axis=1)  # noqa: E731
    return pms.Density(logp, pm.Flat("mu", shape=2), support=pms.Region(in_disc)), y[in_disc(y)][:600], [0.4, 0]


def mixed(rng):
    ill = rng.random(600) < 0.5
    logp = lambda y, t: t[0] * y[:, 0] * y[:, 1] + t[1] * y[:, 0] - y[:, 1] ** 2 / 2  # noqa: E731
    density = pms.Density(logp, pm.Flat("t", shape=2), support=pms.Columns(pms.Integers(0, 1), pms.Reals()))
    return density, np.column_stack([ill, rng.normal(0.8 * ill)]), [0.8, -0.32]


def laplace(rng):
    density = pms.Density.from_dist(pm.Laplace.dist(line(), pm.HalfFlat("scale")))
    return density, 500 + 20 * X + rng.laplace(0, 5, 600), [500, 20, 5]


def tied_laplace(rng):
    density = pms.Density(lambda y, mu: -abs(y - mu) / 5, pm.Flat("mu"), support=pms.Reals())
    return density, (50 + rng.laplace(0, 5, 600)).round(), [50]


def cauchy(rng):
    logp = lambda y, mu, s: -pt.log1p(((y - mu) / s) ** 2)  # noqa: E731
    density = pms.Density(logp, line(), pm.HalfFlat("scale"), support=pms.Reals())
    return density, -300 + 40 * X + 20 * rng.standard_cauchy(600), [-300, 40, 20]


def power(rng):
    params = line(), pm.HalfFlat("scale"), pm.Gamma("power", 6, 2)
    density = pms.Density(lambda y, m, s, p: -(abs((y - m) / s) ** p), *params, support=pms.Reals())
    return density, 1 + 0.5 * X + stats.gennorm.rvs(1.5, size=600, random_state=rng), [1, 0.5, 1, 1.5]


def model_of(setting, loss="moves", **term):
    with pm.Model() as model:
        density, y, truth = setting(np.random.default_rng(1))
        pms.score_matching("y", density, observed=y, loss=loss, **term)
    return model, np.array(truth)


@pytest.mark.parametrize(
    "setting",
    [von_mises, torus, fisher, dirichlet, disc, mixed, gamma, far_column, laplace, tied_laplace, cauchy, power],
)
@pytest.mark.slow
def test_the_truth_is_found_from_the_default_start(setting):
    model, truth = model_of(setting)
    table = pms.fit_map(model).summary()
    assert (abs(table["estimate"] - truth) < 3.5 * table["se"]).all()
    assert (table["se"] < 0.15 * max(abs(truth).max(), 1)).all()


@pytest.mark.parametrize(("setting", "loss"), [(von_mises, "paper"), (von_mises, "robust"), (cauchy, None)])
@pytest.mark.slow
def test_other_losses_find_a_far_location_too(setting, loss):
    model, truth = model_of(setting, loss)
    table = pms.fit_map(model).summary()
    assert (abs(table["estimate"] - truth) < 3.5 * table["se"]).all()


@pytest.mark.slow
def test_a_direction_that_is_no_plain_location_is_found_from_the_far_side():
    fit = pms.fit_map(model_of(two_harmonics)[0])
    assert np.cos(fit.params["mu"] + 2.6) > 0.98
    assert abs(fit.params["kappa"] - 2) < 3.5 * fit.se["kappa"]


def test_the_loss_is_its_formula():
    y, alpha = np.array([0.2, 0.3, 0.5]), np.array([2.0, 3.0, 0.5])
    expected = 0
    for shift in np.concatenate([0.7 * np.eye(3), -0.7 * np.eye(3)]):
        total = y @ np.exp(shift)
        expected += np.logaddexp(0, (alpha - 1) @ (shift - np.log(total)) + shift.sum() - 3 * np.log(total))
    density = pms.Density(lambda y: pt.log(y) @ (alpha - 1), support=pms.Simplex())
    rho = pms.pointwise_loss(density, [y], pms.MovesLoss(steps=[0.7]))
    assert rho.eval(mode="FAST_COMPILE").item() == pytest.approx(expected)


def test_for_counts_it_is_the_efficient_loss():
    first, second = (pms.Regression("y ~ x", count_frame(), loss=loss) for loss in ("moves", "efficient"))
    assert first.loss == second.loss


@pytest.mark.slow
def test_the_errors_of_a_kinked_density_hold_when_it_is_wrong():
    y = np.random.default_rng(0).normal(size=20_000)
    with pm.Model():
        density = pms.Density(lambda y, mu: -abs(y - mu), pm.Flat("mu"), support=pms.Reals())
        pms.score_matching("y", density, observed=y, loss=pms.MovesLoss(steps=[0.5, 1, 2]))
        se = pms.fit_map().se["mu"].item()
    # The sandwich in closed form, on a grid: the bread is the covariance of the gradient with the normal's score.
    z = np.linspace(-6, 6, 120_000)
    steps = np.array([0.5, 1, 2, -0.5, -1, -2])[:, None]
    gradient = (special.expit(abs(z) - abs(z + steps)) * (np.sign(z + steps) - np.sign(z))).sum(axis=0)
    mass = special.softmax(-(z**2) / 2)
    assert se == pytest.approx(np.sqrt(mass @ gradient**2 / len(y)) / abs(mass @ (gradient * z)), rel=0.15)


@pytest.mark.parametrize(
    "logp",
    [
        lambda y, mu: -pt.sqrt((y - mu) ** 2 + 0.01),
        lambda y, mu: -(((y - mu) ** 2) ** 1.25),
        lambda y, mu: -pt.logaddexp(30 * (y - mu), 30 * (mu - y)) / 30,
    ],
)
@pytest.mark.slow
def test_a_derivative_loss_points_to_moves_at_a_near_kink(logp):
    with pm.Model(), pytest.warns(pms.ReliabilityWarning) as caught:
        y = 5 + 2 * X + np.random.default_rng(0).laplace(size=600)
        pms.score_matching("y", pms.Density(logp, line(), support=pms.Reals()), observed=y)
        pms.fit_map()
    assert any(each.message.kind == "kink" and 'loss="moves"' in str(each.message) for each in caught)


def test_a_jump_that_moves_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="jump"):
        pms.pointwise_loss(pms.Density(lambda y, c: (y > c) - y**2, pm.Flat("c"), support=pms.Reals()), X, "moves")


def test_a_fit_without_a_finite_total_says_so():
    x = np.linspace(0, 1, 600)
    y = np.random.default_rng(0).gamma(np.column_stack([0.1 + 20 * x**4, 2 + 0 * x, 3 + 0 * x]))
    with pm.Model(), finds("improper"):
        alpha = pm.Flat("a", shape=3) + pm.Flat("b") * np.outer(x - 0.5, [1, 0, 0])
        density = pms.Density(lambda y, a: ((a - 1) * pt.log(y)).sum(axis=1), alpha, support=pms.Simplex())
        pms.score_matching("y", density, observed=y / y.sum(axis=1, keepdims=True), loss=pms.MovesLoss(steps=[0.5]))
        pms.fit_map()


def test_moves_too_long_for_the_density_bring_a_warning():
    with pytest.warns(pms.ReliabilityWarning) as caught:
        pms.fit_map(model_of(fisher, pms.MovesLoss(steps=[0.35]))[0])
    assert any("shorter steps" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::pymc_scorematch.ApproximationWarning")
@pytest.mark.slow
def test_a_stored_fit_in_a_region_has_a_bootstrap_near_its_sandwich():
    fit = pickle.loads(pickle.dumps(pms.fit_map(model_of(disc)[0])))
    table = pms.bootstrap(fit, 25, kind="rows", random_seed=0, progressbar=False).summary()
    np.testing.assert_allclose(table["se"], fit.summary()["se"], rtol=0.45)
    # Each of these needs a Markov chain.
    drawn = pms.bootstrap(fit, 3, random_seed=0, progressbar=False).replicates
    assert all((abs(drawn[name] - fit.params[name]) < 4 * fit.se[name]).all() for name in drawn)


@pytest.mark.slow
def test_the_posterior_has_the_spread_of_the_sandwich_in_a_region():
    model, _ = model_of(disc)
    table = pms.compare_uncertainty(pms.fit_map(model), pms.sample(400, model=model, **UNCOMPILED))
    assert table["sd_ratio"].between(0.85, 1.15).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_diffuse_angle_is_found_in_the_turn_of_its_prior(seed):
    angles = np.random.default_rng(seed).vonmises(0.3, 1.6, 100) % (2 * np.pi)
    with pm.Model():
        mu, kappa = pm.Normal("mu", 0, 3), pm.HalfNormal("kappa", 10)
        density = pms.Density(lambda y, mu, kappa: kappa * pt.cos(y - mu), mu, kappa, support=pms.Circle())
        pms.score_matching("angle", density, observed=angles)
        fit = pms.fit_map()
    exact = dict(zip(["kappa", "mu"], stats.vonmises.fit(angles, fscale=1), strict=False))
    assert all(abs(fit.params[name] - exact[name]) < fit.se[name] / 2 for name in exact)


@pytest.mark.slow
def test_moves_that_are_far_too_long_for_new_data_are_named():
    y = np.random.default_rng(0).normal(size=(150, 2))
    with pm.Model():
        density = pms.Density(lambda y, sd: -(y**2).sum(axis=1) / sd**2 / 2, pm.HalfNormal("sd"), support=pms.Reals())
        pms.score_matching("y", density, observed=pm.Data("points", y), loss="moves")
        pm.set_data({"points": y / 100})
        with pytest.raises(pms.ConvergenceError, match="build it again"):
            pms.fit_map()
