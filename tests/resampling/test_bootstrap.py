import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pymc_scorematch as pms
from tests.support import cmp_model, count_frame, counts, finds

QUIET = {"random_seed": 0, "progressbar": False}


@pytest.mark.parametrize("kind", ["parametric", "rows"])
@pytest.mark.slow
def test_bootstrap_errors_agree_with_the_sandwich(kind):
    fit = pms.Regression("y ~ x", count_frame(1500)).fit()
    result = pms.bootstrap(fit, 300, kind=kind, **QUIET)
    np.testing.assert_allclose(result.summary()["se"], fit.summary()["se"], rtol=0.15)
    assert result.summary().loc["nu", "ci_upper"] == pytest.approx(np.quantile(result.replicates["nu"], 0.975))


@pytest.mark.slow
def test_clusters_and_weights_are_resampled_as_what_they_stand_for():
    data = count_frame(500)
    single = pms.Regression("y ~ x", data).fit().summary()["se"]
    for options, factor in (
        ({"weights": np.full(500, 4)}, 0.5),
        ({"weights": np.full(500, 4), "cluster": np.arange(500)}, 1),
    ):
        fit = pms.Regression("y ~ x", data, **options).fit()
        np.testing.assert_allclose(
            pms.bootstrap(fit, 300, kind="rows", **QUIET).summary()["se"], factor * single, rtol=0.15
        )
        with pytest.raises(ValueError, match='kind="rows"'):
            pms.bootstrap(fit)


@pytest.mark.slow
def test_failed_replicates_are_counted_and_reported():
    data = count_frame(200).assign(rare=np.arange(200) < 5)
    data.loc[:4, "y"] = [0, 0, 0, 1, 2]
    with finds("failed replicates", naming=r"\d+ of 60"):
        result = pms.bootstrap(pms.Regression("y ~ x + rare", data).fit(), 60, kind="rows", **QUIET)
    assert 0 < result.n_failed == int(result.replicates["nu"].isnull().sum()) < 30
    assert f"{result.n_failed} failed" in repr(result)
    assert all("rare" in reason for reason in result.failures.values())


def test_a_progress_bar_is_shown(case_fit, capsys):
    pms.bootstrap(case_fit, 3, random_seed=0)
    assert "3/3" in capsys.readouterr().err


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(**options) as cluster, Client(cluster) as client:
            yield client.get_executor()
    else:
        spawn = multiprocessing.get_context("spawn")
        with ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(1, spawn) as pool:
            yield pool


@pytest.mark.slow
def test_a_seed_gives_the_same_result_on_any_executor(executor, case_fit):
    for fit in (case_fit, pms.fit_map(cmp_model(*counts(), sd=2))):
        here, there = (pms.bootstrap(fit, 12, executor=where, **QUIET).replicates for where in (None, executor))
        xr.testing.assert_allclose(here, there, rtol=1e-10)
    here, there = (pms.cross_validate({"fit": case_fit}, 3, executor=where, **QUIET) for where in (None, executor))
    np.testing.assert_allclose(here, there, rtol=1e-10)
