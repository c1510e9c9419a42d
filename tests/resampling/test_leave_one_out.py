import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_scorematch as pms
from pymc_scorematch.compat import ELPD_NAMES, from_groups, get_group, set_group, smoothed_log_weights
from pymc_scorematch.errors import gathered
from pymc_scorematch.posterior.predictive import at_each_draw
from pymc_scorematch.resampling.held_out import OfFit
from pymc_scorematch.resampling.scores import scoring_losses
from tests.invariants.crossings import make_case
from tests.support import UNCOMPILED, cmp_model, count_frame, counts, finds

DATA = count_frame(60, (0.5, 0.5))
SITES = [f"site {row // 4}" for row in range(60)]


def pointwise(result):
    return result[ELPD_NAMES["elpd_i"]]


def items(rows=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame(1 * (rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 3)) > 0), columns=list("abc"))


def normal_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    return pd.DataFrame({"x": x, "y": 1 + x + rng.normal(size=80)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_scorematch.ReliabilityWarning")
@pytest.mark.parametrize(
    ("make", "units", "score"),
    [
        (lambda: pms.Regression("y ~ x", DATA, "cmp_mean").fit(), 60, "log"),
        (lambda: pms.Regression("y ~ x", DATA, "poisson", cluster=SITES).fit(), 15, "loss"),
        (lambda: pms.Regression("y ~ x", DATA, "poisson", log_weight=lambda y: 0.1 * y).fit(), 60, "log"),
        (lambda: pms.Regression("y ~ x", DATA, "poisson", priors={"x": pm.Normal.dist(0.5, 0.05)}).fit(), 60, "log"),
        (lambda: pms.Regression("a + b + c ~ 1", items(), "ordinal_graph").fit(), 60, "loss"),
        (lambda: pms.fit_map(cmp_model(*counts(60), loss="efficient")), 60, "log"),
    ],
    ids=["rows", "clusters", "no normaliser", "priors", "network", "by hand"],
)
def test_one_step_covers_nine_tenths_of_the_gap_to_the_refits(make, units, score):
    fits = {"only": make()}
    read = OfFit(fits["only"])
    inside = read.held_out(scoring_losses(read, {"only": read}, score), np.ones(1)).inside.sum() / 60
    refits = pms.cross_validate(fits, units, score=score, progressbar=False)["loss"].item()
    assert pms.compare(fits, score=score)["loss"].item() == pytest.approx(refits, abs=0.1 * (refits - inside))


def test_a_held_out_mean_is_that_of_the_other_rows():
    y = DATA["y"].to_numpy()
    result = pms.loo(pms.Regression("y ~ 1", DATA, "poisson", loss="likelihood").fit())
    expected = stats.poisson.logpmf(y, (y.sum() - y) / 59)
    np.testing.assert_allclose(pointwise(result), expected, atol=0.02)
    assert result[ELPD_NAMES["p"]] == pytest.approx((stats.poisson.logpmf(y, y.mean()) - expected).sum(), rel=0.05)
    np.testing.assert_allclose(result["pareto_k"], 1 / 60)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.slow
def test_groups_are_held_out_whole():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat([f"g{i}" for i in range(20)], 8), "x": rng.normal(size=160)})
    data["y"] = rng.poisson(np.exp(1.5 + 0.3 * data["x"] + np.repeat(rng.normal(0, 0.6, 20), 8)))
    fit = pms.Regression("y ~ x + (1 | g)", data, "poisson", loss="likelihood").fit()
    result, refits = pms.loo(fit), -160 * pms.cross_validate({"only": fit}, 20, progressbar=False)["loss"].item()
    assert list(pointwise(result)["cluster"]) == list(data["g"].unique())
    assert result[ELPD_NAMES["elpd"]] + result[ELPD_NAMES["p"]] == pytest.approx(fit.log_likelihood)
    assert result[ELPD_NAMES["elpd"]] == pytest.approx(refits, abs=0.15 * (fit.log_likelihood - refits))
    assert "each of 20 clusters" in str(result)


@pytest.mark.parametrize(("cluster", "named"), [(None, r"position 7\b"), (SITES, r"\(site 1\)")])
def test_a_unit_that_alone_places_a_coefficient_is_named(cluster, named):
    data = DATA.assign(rare=DATA.index == 7, y=DATA["y"] + 1)
    with gathered(quietly=True):
        fit = pms.Regression("y ~ x + rare", data, "poisson", loss="likelihood", cluster=cluster).fit()
    with finds("influential units", named):
        assert pms.loo(fit)["warning"]
    with finds("influential units", named):
        assert "rests heavily" in repr(pms.compare({"only": fit}))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_scorematch.ReliabilityWarning")
def test_no_step_is_taken_where_the_loss_curves_downward():
    options = ("diffuse", "few rows", "millions", "priors by name", "frequencies")
    fit = make_case("Gaussian network", options, 733213).fit
    with pytest.raises(ValueError, match="does not curve upward"):
        pms.compare({"only": fit})


def test_a_loss_is_never_passed_off_as_a_log_likelihood():
    fit = pms.Regression("a + b + c ~ 1", items(), "ordinal_graph").fit()
    with pytest.raises(ValueError, match=r"several responses.*pms\.compare"):
        pms.loo(fit)
    assert "Loss: DiscreteLoss" in repr(pms.compare({"only": fit}))
    other = pms.Regression("a + b + c ~ 1", items(), "ordinal_graph", loss="paper").fit()
    with pytest.raises(ValueError, match="different losses"):
        pms.compare({"one": fit, "other": other})


@pytest.mark.parametrize(
    ("trait", "other"),
    [
        ("rows", {"data": DATA[::-1]}),
        ("clusters", {"cluster": np.arange(60) // 2}),
        ("weights", {"weights": np.full(60, 2)}),
    ],
)
def test_models_of_other_units_are_refused(trait, other):
    fits = [pms.Regression("y ~ x", **{"data": DATA, "family": "poisson"} | each).fit() for each in ({}, other)]
    with pytest.raises(ValueError, match=f"different {trait}"):
        pms.compare(dict(zip("ab", fits, strict=True)))


@pytest.mark.slow
def test_a_likelihoods_posterior_gets_the_loo_of_arviz():
    x, y = counts(60)
    with pm.Model() as model:
        pms.score_matching("y", pms.Poisson(x @ pm.Normal("beta", 0, 5, shape=2)), observed=y, loss="likelihood")
    idata = pms.fit_map(model).to_arviz(500, random_seed=0)
    with pytest.raises(ValueError, match="does not hold the calibration"):
        pms.loo(idata, model)
    idata.posterior.attrs["calibration"] = "none"
    logs = stats.poisson.logpmf(y, np.exp(idata.posterior["beta"].to_numpy() @ x.T))
    set_group(idata, "log_likelihood", xr.Dataset({"y": (("chain", "draw", "row"), logs)}))
    ours, theirs = pms.loo(idata, model), az.loo(idata, pointwise=True, reff=1.0)
    for name in (*ELPD_NAMES.values(), "se", "pareto_k"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-6, atol=1e-9)
    worse = pms.loo(pms.Regression("y ~ 1", {"y": y}, "poisson").fit())
    assert list(az.compare({"worse": worse, "plain": theirs, "ours": ours}).index)[-1] == "worse"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(80) // 2}, {"calibration": "magnitude"}])
def test_a_posterior_agrees_with_its_fit_and_keeps_its_units_in_a_file(options, tmp_path):
    regression = pms.Regression("y ~ x", normal_data(), "truncated_normal", lower=None)
    regression.sample(500, **UNCOMPILED, **options).to_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    idata = az.from_netcdf(tmp_path / "draws.nc", engine="h5netcdf")
    fit = regression.fit(**options)
    first, second = pms.loo(idata, regression), pms.loo(fit)
    assert first["n_data_points"] == (40 if "cluster" in options else 80)
    assert first[ELPD_NAMES["elpd"]] == pytest.approx(second[ELPD_NAMES["elpd"]], abs=0.25 * second[ELPD_NAMES["p"]])
    table = pms.compare({"posterior": (idata, regression.model), "fit": fit})
    assert -80 * table.loc["posterior", "loss"] == pytest.approx(first[ELPD_NAMES["elpd"]])


@pytest.mark.slow
def test_the_ratios_are_the_calibrated_terms_own_values():
    """Without a stored calibration, the calibrated model supplies it. ArviZ then smooths that model's own Potential."""
    model = cmp_model(*counts(100), sd=3, loss="efficient")
    calibrated = pms.calibrate(model)
    idata = pms.sample(200, model=calibrated, **UNCOMPILED)
    draws = from_groups({"posterior": get_group(idata, "posterior")})
    result = pms.loo(idata, model)
    np.testing.assert_allclose(pointwise(pms.loo(draws, calibrated)), pointwise(result))
    values = at_each_draw(calibrated.potentials, calibrated, get_group(idata, "posterior"))
    k = smoothed_log_weights(-np.array([value for (value,) in values]).T)[1]
    np.testing.assert_allclose(result["pareto_k"], k, atol=1e-6)


@pytest.mark.slow
def test_a_posterior_needs_its_own_model():
    regression = pms.Regression("y ~ x", DATA, "poisson")
    idata = regression.sample(50, **UNCOMPILED)
    with pytest.raises(TypeError, match="model="):
        pms.loo(idata)
    with pytest.raises(TypeError, match="a pair"):
        pms.compare({"only": idata})
    for other in (pms.Regression("y ~ x", DATA[::-1], "poisson"), pms.Regression("y ~ 1", DATA, "poisson").model):
        with pytest.raises(ValueError, match="another formula"):
            pms.loo(idata, other)
    with pytest.raises(ValueError, match="other values of 'y'"):
        pms.loo(idata, cmp_model(*counts(60, seed=5)))
