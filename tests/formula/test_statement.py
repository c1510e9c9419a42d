"""A formula's model carries what the formula knows."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_scorematch as pms
from pymc_scorematch.engine.sources import LinearSource
from pymc_scorematch.fitting.result import source_of
from tests.support import QUICK, UNCOMPILED, assert_same_fit, count_frame, finds

RNG = np.random.default_rng(0)
COUNTS = count_frame(60).loc[np.repeat(range(60), 4)].reset_index(names="g")
ITEMS = pd.DataFrame(1.0 * (RNG.normal(size=(300, 3)) + RNG.normal(size=(300, 1)) > 0), columns=list("abc"))


def assert_same_posterior(first, second):
    for name, draws in first.posterior.data_vars.items():
        np.testing.assert_array_equal(draws, second.posterior[name])
    for key in ("notes", "findings", "formula", "effects"):
        assert first.posterior.attrs[key] == second.posterior.attrs[key]


@pytest.mark.slow
def test_the_model_brings_its_clusters_even_through_a_pickle():
    regression = pms.Regression("y ~ x", COUNTS, "poisson", cluster="g")
    model = cloudpickle.loads(cloudpickle.dumps(regression.model))
    assert_same_posterior(regression.sample(50, **UNCOMPILED), pms.sample(50, model=model, **UNCOMPILED))
    fit = pms.fit_map(model)
    assert_same_fit(fit, regression.fit(use_prior=True))
    # Each row stands there four times.
    np.testing.assert_allclose(fit.se["beta"], 2 * pms.Regression("y ~ x", COUNTS, "poisson").fit().se["beta"], 0.02)


def test_a_changed_model_keeps_its_clusters_and_is_read_from_its_graph():
    regression = pms.Regression("y ~ x", COUNTS, "cmp", cluster="g", loss="likelihood")
    fit = pms.fit_map(pm.do(regression.model, {"nu": 1.0}), use_prior=False)
    assert_same_fit(fit, pms.Regression("y ~ x", COUNTS, "poisson", cluster="g", loss="likelihood").fit(), "beta")


@pytest.mark.slow
def test_the_model_of_rows_with_gaps_is_sampled_through_their_completions():
    gapped = ITEMS.assign(a=ITEMS["a"].mask(ITEMS.index % 4 == 0))
    regression = pms.Regression("a + b + c ~ 1", gapped, "ordinal_graph", missing="integrate")
    with finds("imputed once"):
        model = regression.model
    posterior = pms.sample(50, model=model, **UNCOMPILED)
    assert_same_posterior(regression.sample(50, **UNCOMPILED), posterior)
    np.testing.assert_array_equal(posterior.observed_data["y"], gapped)
    assert [finding.kind for finding in pms.fit_map(model).findings] == ["imputed once"]


@pytest.mark.slow
def test_a_horseshoe_has_one_calibration():
    regression = pms.Regression("a + b + c ~ 1", ITEMS, "ordinal_graph", priors={"interaction": "horseshoe"})
    options = QUICK | {"tune": 20, "chains": 1}
    posterior = regression.sample(20, **options)
    assert not posterior.posterior.attrs["calibration_from_pilot"]
    assert_same_posterior(posterior, pms.sample(20, model=regression.model, **options))
    assert_same_posterior(posterior, pms.sample(20, model=pms.calibrate(regression.model), **options))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cmp", "negative_binomial"])
def test_a_fit_with_priors_reads_the_design_matrices_and_agrees_with_the_graph(family):
    regression = pms.Regression("y ~ x", count_frame(nu=0.4), family, priors={"beta": pm.Normal.dist(2, 0.2)})
    fit = regression.fit()
    assert isinstance(source_of(fit)[0].sources[0], LinearSource)
    with regression.model.copy() as extended:
        pm.Normal("unrelated")
    by_graph = pms.fit_map(extended)
    assert not isinstance(source_of(by_graph)[0].sources[0], LinearSource)
    assert_same_fit(fit, by_graph, "beta")
