import subprocess
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_scorematch as pms
from pymc_scorematch.errors import gathered
from tests.support import ROOT, assert_same_fit, count_frame, value

DATA = count_frame(120).assign(arm=pd.Series(list("abcd") * 30))


def regression(priors, **options):
    return pms.Regression("y ~ x + arm", DATA, "cmp_mean", priors=priors, **options)


def test_a_coefficient_prevails_over_its_term_and_that_over_its_variable():
    priors = {"arm[T.c]": pm.Gamma.dist(2, 3), "arm": pm.Uniform.dist(-1, [0, 0.5, 2]), "beta": pm.Cauchy.dist(0, 2)}
    beta = regression(priors).model["beta"]
    laws = [stats.cauchy(0, 2)] * 2 + [stats.uniform(-1, 1), stats.gamma(2, scale=1 / 3), stats.uniform(-1, 3)]
    point = [0.1, -3, -0.5, 4, 1.5]
    np.testing.assert_allclose(
        value(pm.logp(beta, point)), [law.logpdf(x) for law, x in zip(laws, point, strict=True)], 1e-6
    )


@pytest.mark.slow
def test_normal_priors_by_name_are_the_same_vector_of_priors():
    wide, narrow = pm.Normal.dist(0, 3), pm.Normal.dist(1, 0.1)
    by_name = {"beta": wide, "arm": narrow, "gamma": wide, "gamma[x]": narrow}
    whole = {"beta": pm.Normal.dist([0, 0, 1, 1, 1], [3, 3, 0.1, 0.1, 0.1]), "gamma": pm.Normal.dist([0, 1], [3, 0.1])}
    with gathered(quietly=True):
        assert_same_fit(*(regression(priors, dispersion="~ x").fit() for priors in (by_name, whole)))


@pytest.mark.slow
def test_a_stored_model_keeps_its_priors_in_another_process():
    model = regression({"x": pm.HalfNormal.dist(0.01), "arm": pm.Normal.dist(1, 0.1)}).model
    program = (
        "import pickle, sys, pymc_scorematch as pms; "
        "print(*pms.fit_map(pickle.load(sys.stdin.buffer)).summary()['estimate'])"
    )
    packed = cloudpickle.dumps(model)
    printed = subprocess.run([sys.executable, "-c", program], input=packed, cwd=ROOT, capture_output=True, check=True)
    with gathered(quietly=True):
        np.testing.assert_allclose(np.array(printed.stdout.split(), float), pms.fit_map(model).summary()["estimate"])


def test_a_mixture_serves_as_the_prior_of_a_coefficient():
    mixture, plain = pm.NormalMixture.dist([0.5, 0.5], [1, 1], [0.1, 0.1]), pm.Normal.dist(1, 0.1)
    with gathered(quietly=True):
        assert_same_fit(regression({"x": mixture}).fit(), regression({"x": plain}).fit())


def test_the_other_coefficients_keep_their_default():
    point = np.full(5, 0.3)
    default, changed = (value(pm.logp(regression(p).model["beta"], point)) for p in ({}, {"x": pm.HalfNormal.dist(1)}))
    np.testing.assert_allclose(changed, [default[0], stats.halfnorm.logpdf(0.3), *default[2:]], 1e-6)


@pytest.mark.parametrize(
    ("priors", "error", "message"),
    [
        ({"Arm": pm.Normal.dist()}, ValueError, "Did you mean 'arm'"),
        ({"arm[T.e]": pm.Normal.dist()}, ValueError, r"Did you mean 'arm\[T\.[bcd]\]'"),
        ({"arm": pm.Normal.dist([0, 1])}, ValueError, r"'arm' has shape \(2,\), but must fit \(3,\)"),
        ({"x": pm.VonMises.dist(0, 1)}, TypeError, "'x' lies on a circle"),
        ({"x": pm.Normal}, TypeError, "'x' must be a continuous distribution"),
        ({"x": pm.Normal.dist(), "beta": pm.Normal}, TypeError, "'beta' must be a continuous distribution"),
    ],
)
def test_bad_priors_are_refused(priors, error, message):
    with pytest.raises(error, match=message):
        regression(priors).fit()
