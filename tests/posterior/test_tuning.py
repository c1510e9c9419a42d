"""Each of the user's arguments reaches PyMC, or is refused by name."""

from functools import wraps

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import sparse

import pymc_scorematch as pms
from tests.support import cmp_model, counts

X, Y = counts()
UNCOMPILED = {"mode": "FAST_COMPILE"}


class Reached(Exception):
    """Holds the arguments that `pm.sample` was given."""


@pytest.fixture
def arguments(monkeypatch):
    @wraps(pm.sample)
    def stop(draws, **given):
        raise Reached(given)

    def of(model, **given):
        monkeypatch.setattr(pm, "sample", stop)
        with pytest.raises(Reached) as caught:
            pms.sample(model=model, compile_kwargs=UNCOMPILED, **given)
        return caught.value.args[0]

    return of


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"target_accept": 0.97, "max_treedepth": 4}, {"nuts": {"target_accept": 0.97}}])
def test_the_arguments_of_nuts_reach_the_step(arguments, given):
    found = arguments(cmp_model(X, Y, sd=2), tune=7, **given)
    assert (found["step"].target_accept, found["step"].max_treedepth) == (0.97, given.get("max_treedepth", 10))
    assert (found["tune"], found["chains"]) == (7, 4)


@pytest.mark.slow
def test_whoever_sees_transformed_values_sees_the_models_own(arguments):
    model = cmp_model(X, Y, sd=2)
    found = arguments(model, idata_kwargs={"include_transformed": True}, initvals={model["beta"]: [5.0, 0]})
    assert [value.name for value in found["model"].value_vars] == ["beta", "nu_log__"]
    assert found["initvals"]["beta"] == [5, 0]


@pytest.mark.slow
def test_target_accept_reaches_pymc_where_nuts_shares_the_work(arguments):
    black_box = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda value: np.asarray(2 * value))
    with cmp_model(X, Y, sd=2) as model:
        pm.Normal("z", black_box(pm.Normal("c")), 1, observed=[0.5, 1.0])
    found = arguments(model, target_accept=0.99)
    assert found["target_accept"] == 0.99
    assert "step" not in found


@pytest.mark.slow
def test_initial_values_also_start_the_calibration(arguments):
    time = np.random.default_rng(1).uniform(0, 10, 400)
    y = np.random.default_rng(2).poisson(np.exp(1 + 0.8 * np.sin(3 * time)))
    with pm.Model() as model:
        wave = pm.Normal("amplitude", 1, 1) * pt.sin(pm.Normal("frequency", 1, 3) * time)
        pms.score_matching("y", pms.Poisson(pm.Normal("a", 0, 2.5) + wave), observed=y)
    # The amplitude's start is the calibration's estimate, which is near 0 at any other frequency.
    assert arguments(model, initvals={"frequency": 3.0})["initvals"]["amplitude"] == pytest.approx(0.8, abs=0.1)


@pytest.mark.slow
def test_arguments_that_nothing_would_use_are_refused_by_name():
    with cmp_model(X, Y, sd=2):
        with pytest.raises(TypeError, match="tuning"):
            pms.sample(tuning=5, compile_kwargs=UNCOMPILED)
        with pytest.raises(ValueError, match="target_accept"):
            pms.sample(step=pm.NUTS(compile_kwargs=UNCOMPILED), target_accept=0.9)
        with pytest.raises(ValueError, match="effects"):
            pms.sample(calibration=None, effects=[])


@pytest.mark.slow
def test_a_sparse_design_and_a_prior_from_data_are_differentiated(arguments):
    design = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.eye(3)[np.arange(300) % 3]))
    with pm.Model() as model:
        beta = pm.MvNormal("beta", np.zeros(3), cov=pm.Data("prior_sd", 2.5) ** 2 * np.eye(3))
        pms.score_matching("y", pms.Poisson(pytensor.sparse.dot(design, beta)), observed=Y)
    assert isinstance(arguments(model)["step"], pm.NUTS)
