"""The count densities with a normaliser, against plain sums and SciPy."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pymc_scorematch as pms
from pymc_scorematch.families import cmp_mean as mean_link
from pymc_scorematch.families.negative_binomial import log_product
from pymc_scorematch.losses.zeros import LikelihoodLoss, ZeroApartLoss
from pymc_scorematch.symbolic.derivatives import gradient
from pymc_scorematch.symbolic.program import Program, evaluate

Y = np.arange(6000.0)


def cmp_mass(log_lam, nu, y=Y):
    return special.softmax(y * log_lam - nu * special.gammaln(y + 1))


def mean_cmp_mass(log_mu, nu):
    return cmp_mass(optimize.brentq(lambda rate: cmp_mass(rate, nu) @ Y - np.exp(log_mu), -9, 30, xtol=1e-14), nu)


BASES = {
    "cmp": (pms.CMP, (1.2, 0.7), cmp_mass),
    "mean cmp": (pms.MeanCMP, (0.9, 2.5), mean_cmp_mass),
    "wide mean cmp": (pms.MeanCMP, (4.0, 0.02), mean_cmp_mass),
    "negative binomial": (pms.NegativeBinomial, (3.0, 0.6), lambda m, a: stats.nbinom.pmf(Y, a, a / (a + np.exp(m)))),
    "nearly poisson": (pms.NegativeBinomial, (1.0, 400.0), lambda m, a: stats.nbinom.pmf(Y, a, a / (a + np.exp(m)))),
    "poisson": (pms.Poisson, (1.1,), lambda m: stats.poisson.pmf(Y, np.exp(m))),
}


def cut(mass, lower, upper):
    kept = np.where((lower <= Y) & (upper >= Y), mass, 0)
    return kept / kept.sum()


ZERO = special.expit(-0.4)
FORMS = {
    "whole": (lambda kind, p: kind(*p), lambda mass: mass),
    "no zeros": (lambda kind, p: kind(*p, lower=1), lambda mass: cut(mass, 1, np.inf)),
    "bounded": (lambda kind, p: kind(*p, lower=3, upper=200), lambda mass: cut(mass, 3, 200)),
    "inflated": (lambda kind, p: pms.ZeroInflated(kind(*p), -0.4), lambda mass: ZERO * (Y == 0) + (1 - ZERO) * mass),
    "hurdle": (
        lambda kind, p: pms.Hurdle(kind(*p, upper=30), -0.4),
        lambda mass: ZERO * (Y == 0) + (1 - ZERO) * cut(mass, 1, 30),
    ),
}


@pytest.fixture(params=[(base, form) for base in BASES for form in FORMS], ids=", ".join)
def case(request):
    (kind, params, mass), (make, change) = BASES[request.param[0]], FORMS[request.param[1]]
    return make(kind, params), change(mass(*params))


@pytest.mark.slow
def test_the_law_and_the_likelihood_are_the_plain_sums(case):
    density, mass = case
    mean, seen = mass @ Y, mass > 1e-12
    np.testing.assert_allclose([density.mean(), density.variance()], [mean, mass @ (Y - mean) ** 2], rtol=1e-8)
    np.testing.assert_allclose(density.pmf(Y[:300]), mass[:300], rtol=1e-7, atol=1e-200)
    np.testing.assert_allclose(density.cdf(Y[:300:7]), mass.cumsum()[:300:7], rtol=1e-7)
    (loss,) = evaluate([LikelihoodLoss().pointwise(density, pt.constant(Y[seen]))])
    np.testing.assert_allclose(-loss, np.log(mass[seen]), atol=1e-7)
    draws = pms.simulate(density, size=4000, random_seed=1)
    assert np.abs(np.bincount(draws.ravel(), minlength=len(Y)).cumsum() / 4000 - mass.cumsum()).max() < 0.035


@pytest.mark.slow
def test_log_ratios_are_those_of_the_mass(case):
    (density, mass), y = case, pt.dvector()
    for step in (1, -2, 16, -16):
        at = np.flatnonzero((mass > 1e-200) & (np.roll(mass, -step) > 1e-200) & (Y + step >= 0) & (Y < 100))
        (found,) = Program([[y]], [density.log_ratio(y, step, pt.constant(True))])(Y[at])
        np.testing.assert_allclose(found, np.log(mass[at + step] / mass[at]), atol=1e-7)


def expansion(density, loss, y):
    """Return a function of the density's parameters: the loss per row, its gradient and its Hessian."""
    params = [pt.dvector() for _ in density.params]
    rho = loss.pointwise(density.with_tensors([*params, *density.tensors[-2:]]), pt.constant(y))
    first = [gradient(rho, p) for p in params]
    program = Program([params], [rho, *first, *(gradient(g, p) for g in first for p in params)])
    return lambda values: np.array(program(*(np.full(len(y), value) for value in values)))


def assert_derivatives(density, loss, y):
    at, function = np.array(evaluate(density.params)), expansion(density, loss, y)
    here, count = function(at), len(at)
    slopes = np.array([function(at + h) - function(at - h) for h in 1e-6 * np.eye(count)]) / 2e-6
    for found, wanted in ((here[1 : count + 1], slopes[:, 0]), (here[count + 1 :], slopes[:, 1 : count + 1])):
        np.testing.assert_allclose(found, wanted.reshape(found.shape), rtol=2e-5, atol=2e-5)
    return here[1 : count + 1]


@pytest.mark.slow
def test_the_likelihood_has_the_right_derivatives(case):
    assert_derivatives(case[0], LikelihoodLoss(), Y[case[1] > 1e-3][:20])


@pytest.mark.parametrize("rule", ["log", "brier"])
@pytest.mark.parametrize("model", [pms.ZeroInflated, pms.Hurdle])
@pytest.mark.slow
def test_the_loss_with_zeros_apart_is_unbiased(model, rule):
    density = model(pms.NegativeBinomial(2.0, 3.0), -0.4)
    gradients = assert_derivatives(density, ZeroApartLoss(rule, (1, 16)), Y[:200])
    np.testing.assert_allclose(gradients @ density.pmf(Y[:200]), 0, atol=1e-10)


@pytest.mark.parametrize(("mu", "lower", "upper"), [(0.3, 0, None), (-9, 0, None), (0.3, None, None), (4, -1, 2)])
def test_the_truncated_normal_has_a_likelihood(mu, lower, upper):
    density, y = pms.TruncatedNormal(mu, 0.8, lower, upper), np.array([0.1, 1.5])
    ends = (np.array(density.support.limits()) - mu) / 0.8
    (loss,) = evaluate([LikelihoodLoss().pointwise(density, pt.constant(y))])
    np.testing.assert_allclose(-loss, stats.truncnorm.logpdf(y, *ends, mu, 0.8))
    assert_derivatives(density, LikelihoodLoss(), y)


@pytest.mark.slow
@given(st.floats(-6, 6), st.floats(0, 50) | st.floats(-8, 1).map(lambda power: 10**power))
@example(0.0, 50.0)
@example(6.0, 50.0)
@example(-6.0, 0.0)
def test_the_mean_is_the_one_asked_for(power, nu):
    mu, density = 10**power, pms.MeanCMP(power * np.log(10), nu)
    (log_lam,) = evaluate([density.log_ratio(pt.constant(0.0), 1, pt.constant(True))])
    reach = 30 * np.sqrt(density.variance()) + 20
    if reach < 1e6:
        y = np.arange(max(0, int(mu - reach)), mu + reach)
        assert cmp_mass(log_lam, nu, y) @ y == pytest.approx(mu, rel=1e-7)
    assert pms.CMP(log_lam, nu).mean() == pytest.approx(mu, rel=1e-7)


@pytest.mark.parametrize("shape", [(400,), (7, 400)])
def test_a_table_whose_counts_and_dispersions_repeat_has_the_plain_products(shape):
    kappa, count = np.repeat([0, 0.3], 200), np.random.default_rng(0).integers(9, size=shape).astype(float)
    j = np.arange(9) * (np.arange(9) < count[..., None])
    factors = 1 + j * kappa[:, None]
    plain = [np.log(factors), j / factors, -((j / factors) ** 2)]
    np.testing.assert_allclose(log_product(kappa, count), np.sum(plain, axis=-1), atol=1e-8)


def test_the_limit_of_two_counts_continues_the_solved_link():
    log_mu, nu = np.log([0.01, 0.7, 1.2, 3.9]), np.full(4, 400.0)
    np.testing.assert_allclose(
        mean_link._two_counts(log_mu, nu), mean_link._by_newton(log_mu, nu), rtol=1e-7, atol=1e-9
    )


def test_the_ends_of_the_ranges_are_the_known_laws():
    geometric = pms.MeanCMP(np.log(1e6), 0)
    assert np.ravel(geometric.law().moments()) == pytest.approx([1e6, 1e12 + 1e6], rel=1e-8)
    assert geometric.cdf(2e6) == pytest.approx(stats.geom.cdf(2e6 + 1, 1 / (1 + 1e6)), rel=1e-8)
    np.testing.assert_allclose(pms.NegativeBinomial(1.0, np.inf).pmf(Y[:30]), stats.poisson.pmf(Y[:30], np.e))
    assert (pms.simulate(pms.NegativeBinomial(0.0, 2.0, 80, 82), size=50, random_seed=0) >= 80).all()


def test_a_copy_of_a_mean_cmp_follows_its_new_parameters():
    density = pms.MeanCMP(0.0, 2.0)
    density.logp(pt.dvector())
    copy = pickle.loads(pickle.dumps(density.with_tensors([1.0, 1.0, 0.0, np.inf])))
    assert evaluate([copy.logp(pt.constant(1.0))])[0] == pytest.approx(1.0)


def test_what_is_no_distribution_is_refused():
    for density in (pms.MeanCMP(0.0, -1.0), pms.NegativeBinomial(0.0, -1.0), pms.NegativeBinomial(0.0, 0.0)):
        with pytest.raises(ValueError, match="no distribution"):
            density.variance()
    with pytest.raises(TypeError, match="needs the normaliser"):
        pms.Hurdle(pms.TruncatedNormal(0, 1), 0.0)
    with pytest.raises(pms.DataError, match="lower must be 0"):
        pms.ZeroInflated(pms.Poisson(0.0, lower=1), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_compiled_backends_agree_with_numpy(mode):
    theta = pt.dvector()
    density = pms.ZeroInflated(pms.MeanCMP(theta[0] + np.linspace(0, 1, 5), theta[1]), theta[2])
    total = LikelihoodLoss().pointwise(density, pt.constant(Y[:5])).sum()
    outputs, at = [total, pt.grad(total, theta)], np.array([0.3, 0.6, -1.0])
    for found, wanted in zip(
        pytensor.function([theta], outputs, mode=mode)(at), Program([[theta]], outputs)(at), strict=True
    ):
        np.testing.assert_allclose(found, wanted)
