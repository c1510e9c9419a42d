"""Which coordinates are taken for effects."""

from itertools import cycle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_scorematch as pms
from pymc_scorematch.covariance.sandwich import Settings
from pymc_scorematch.effects.roles import Structure
from pymc_scorematch.engine.model import ModelProblem
from tests.support import SHALLOW

RNG = np.random.default_rng(1)
GROUP, OTHER, X = np.arange(600) % 30, np.arange(600) // 50, 1.0 * (RNG.random(600) < 0.15)
Y = np.exp(1 + 0.3 * X + RNG.normal(0, 0.05, 30)[GROUP]) + RNG.normal(size=600) * (0.3 + 1.2 * X)


def gaussian(shift, link=pt.exp):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 2)
        mean = link(np.column_stack([np.ones(600), X]) @ pm.Normal("beta", shape=2) + shift(sigma))
        pms.score_matching("y", pms.TruncatedNormal(mean, sigma, lower=None), observed=Y)
    return model


def named(model, stated=None):
    structure = Structure(ModelProblem(model), stated)
    roles = structure.roles(Settings())
    return [sorted(structure.names_of(part)) for part in (roles.shared, roles.effects)]


SHIFTS = {
    "non-centred": lambda _: (pm.HalfNormal("sd") * pm.Normal("z", shape=30))[GROUP],
    "centred": lambda _: pm.Normal("z", 0, pm.HalfNormal("sd"), shape=30)[GROUP],
    "log sd": lambda _: (pt.exp(pm.Normal("log_sd")) * pm.Normal("z", shape=30))[GROUP],
    "local scales": lambda _: (pm.HalfCauchy("local", 1, shape=30) * pm.Normal("z", shape=30))[GROUP],
    "the noise's sd": lambda sigma: (sigma * pm.Normal("z", shape=30))[GROUP],
}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "link"), list(zip(SHIFTS, cycle([pt.exp, pt.softplus, lambda linear: linear]))))
def test_coefficients_are_shared_under_any_link(kind, link):
    assert named(gaussian(SHIFTS[kind], link)) == [["beta", "sigma"], ["z"]]


def test_two_vectors_may_share_a_scale():
    model = gaussian(
        lambda _: pm.HalfNormal("sd") * (pm.Normal("z", shape=30)[GROUP] + pm.Normal("w", shape=12)[OTHER])
    )
    assert named(model) == [["beta", "sigma"], ["w", "z"]]


@pytest.mark.parametrize("centred", [True, False])
def test_one_vector_may_hold_a_slope_and_effects(centred):
    def shift(_):
        scale = pt.concatenate([np.ones(1), pm.HalfNormal("sd") * np.ones(3)])
        u = pm.Normal("u", 0, scale, shape=4) if centred else scale * pm.Normal("u", shape=4)
        return u[0] * np.cos(np.arange(600)) + u[1:][GROUP % 3]

    assert named(gaussian(shift))[1] == ["u[1]", "u[2]", "u[3]"]


def test_only_the_rare_levels_of_a_vector_are_effects():
    design = np.column_stack([np.cos(np.arange(600)), np.arange(600)[:, None] // 5 == np.arange(3)])
    assert named(gaussian(lambda _: design @ pm.Normal("u", shape=4)))[1] == ["u[1]", "u[2]", "u[3]"]


def test_stated_effects_take_the_place_of_the_guess():
    fixed_sd = gaussian(lambda _: pm.Normal("u", 0, 0.1, shape=30)[GROUP])
    assert named(fixed_sd, ["u"]) == [["beta", "sigma"], ["u"]]
    ridge = gaussian(
        lambda _: np.cos(np.outer(np.arange(600), [1, 2])) @ pm.Normal("u", 0, pm.HalfNormal("sd"), shape=2)
    )
    assert named(ridge)[1] == ["u"]
    assert named(ridge, [])[1] == []


@pytest.mark.parametrize(("effects", "message"), [(["zz"], "Did you mean 'z'"), (True, "must list the names")])
def test_effects_that_are_no_variables_are_refused(effects, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pms.calibrate(gaussian(SHIFTS["centred"]), effects=effects)


def test_a_formula_states_its_effects():
    data = {"y": np.round(Y.clip(0)), "x": X, "g": GROUP, "rare": np.minimum(np.arange(600) // 5, 6)}
    assert pms.Regression("y ~ C(rare)", data, "poisson")._effects[0] == []
    assert pms.Regression("y ~ x + (1 + x | g)", data, "poisson")._effects[0] == ["standard_effect_g"]


@pytest.mark.slow
def test_a_slope_behind_a_link_keeps_its_standard_error_beside_effects():
    se = float(pms.fit_map(gaussian(lambda _: 0)).se["beta"][1])
    posterior = pms.sample(400, model=gaussian(SHIFTS["non-centred"]), **SHALLOW | {"chains": 1}).posterior
    assert posterior.attrs["effects"] == "z"
    assert 0.8 < float(posterior["beta"][..., 1].std()) / se < 1.3


def test_slopes_beside_rare_levels_keep_whites_errors_from_a_start_where_the_loss_is_concave():
    rng = np.random.default_rng(1)
    treated = rng.random(600) < 0.15
    design = np.column_stack([np.ones(600), treated, np.arange(600)[:, None] // 5 == np.arange(4)])
    y = 0.5 * treated + rng.normal(size=600) * (0.5 + 1.5 * treated)
    with pm.Model():
        density = pms.TruncatedNormal(design @ pm.Normal("beta", 0, 2.5, shape=6), pm.HalfNormal("sd", 3), lower=None)
        pms.score_matching("y", density, observed=y)
        se = pms.fit_map().se["beta"].to_numpy()
    solver = np.linalg.pinv(design)
    white = np.linalg.norm(solver * (y - design @ solver @ y), axis=1)
    assert se[:2] == pytest.approx(white[:2], rel=0.1)
