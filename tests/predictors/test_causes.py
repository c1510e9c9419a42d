"""A regression of counts that cannot succeed names the cause, with groups as without, and advises nothing in use."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_scorematch as pms
from pymc_scorematch.effects.quadrature import Marginal
from pymc_scorematch.losses.choice import remedies
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.predictors.univariate import _separation
from tests.support import finds

RNG = np.random.default_rng(0)
G, F = np.arange(600) // 20, np.resize(["a", "b", "c"], 600)
X, EFFECT = RNG.normal(size=600), RNG.normal(0, 0.4, 30)[G]
MU = np.exp(1.3 + 0.3 * X + EFFECT)
Y, KEPT = RNG.poisson(MU), RNG.random(600) > 0.3
NARROW, WIDE = RNG.binomial(5, special.expit(EFFECT)), RNG.negative_binomial(2, 2 / (2 + MU))
DATA = pd.DataFrame({"x": X, "g": G, "f": F, "flag": 1.0 * (np.arange(600) == 9)})
NB = {"family": "negative_binomial", "dispersion": "~ f"}
# The covariates, the counts, further arguments, and what the error says.
SEPARATED = {
    "flag": ("x + flag", Y * (1 - DATA["flag"]), {}, r"beta\[flag\]: every count is 0.* 1 row \(position 9\)"),
    "baseline": ("f", Y * (F != "a"), {}, "every count is 0.*f is 'a'"),
    "top": ("f", np.where(F == "b", 5, NARROW), {"upper": 5}, "every count is 5.*f is 'b'"),
    "hurdle, mean": ("f", Y * KEPT * (F != "c"), {"hurdle": "~ 1"}, r"beta\[f\[T.c\]\].*no positive.*f is 'c'"),
    "hurdle, ones": ("f", np.where(F == "c", 1, Y) * KEPT, {"hurdle": "~ 1"}, r"beta\[f\[T.c\]\]: every count is 1"),
    "hurdle, zeros": ("x", Y * KEPT * (F != "c"), {"hurdle": "~ f"}, r"delta\[f\[T.c\]\].*no positive.*f is 'c'"),
    "hurdle, dispersion": ("x", WIDE * (F != "c"), NB | {"hurdle": "~ 1"}, r"gamma\[f\[T.c\]\].*no positive"),
    "threshold": ("x", (Y + 1) * (X < 0.5), {"hurdle": "~ x"}, r"delta\[x\]: the covariates separate"),
    "no zeros": ("x", np.where(F == "b", Y + 1, Y * KEPT), {"zero_inflation": "~ f"}, "no count is 0.*f is 'b'"),
}
DRIFTING = {
    "no extra zeros": ("x", NARROW, {"zero_inflation": "~ 1"}, r"delta\[Intercept\].*need no extra zeros"),
    "one level": ("f", np.where(F == "b", NARROW, WIDE), NB, r"gamma\[f\[T.b\]\].*no more dispersion than Poisson"),
}
TERMS = pytest.mark.parametrize("term", ["", " + (1 | g)"], ids=["rows", "groups"])


def fitted(terms, y, **options):
    return pms.Regression(f"y ~ {terms}", DATA.assign(y=y), **{"family": "poisson", **options}).fit(progressbar=False)


@TERMS
@pytest.mark.parametrize("name", [*SEPARATED, *DRIFTING])
@pytest.mark.slow
def test_the_error_names_the_cause_after_few_integrals(name, term, monkeypatch):
    terms, y, options, message = (SEPARATED | DRIFTING)[name]
    calls, equations = [], Marginal._equations
    monkeypatch.setattr(Marginal, "_equations", lambda *given: calls.append(1) or equations(*given))
    with pytest.raises(pms.ConvergenceError, match=message):
        fitted(terms + term, y, **options)
    assert len(calls) <= (0 if name in SEPARATED else 30)


def test_one_row_among_many_undoes_a_separation():
    year = np.linspace(1990, 2020, 20_000)
    design, signs = np.column_stack([year**power for power in range(3)]), np.sign(year - 2005)
    assert _separation(design[:, :2], signs)[0].all()
    signs[7] = 1
    assert _separation(design[:, :2], signs) is None
    assert _separation(design, -1.0 * (np.arange(len(year)) % 3 == 0)) is None


@TERMS
def test_an_exposure_without_its_log_is_named(term):
    rng = np.random.default_rng(1)
    days, nestlings = rng.exponential(150, 600), rng.integers(1, 4, 600)
    y = rng.poisson(MU * days / 150)
    for family in ("poisson", "negative_binomial", "cmp"):
        with pytest.raises(pms.DataError, match=r"offset=np\.log"):
            fitted("x" + term, y, family=family, offset=days)
    with pytest.warns(pms.ReliabilityWarning) as caught:
        fitted("x" + term, rng.poisson(MU * nestlings), offset=nestlings, loss="likelihood")
    assert "offset runs from 1 to 3" in str(caught[0].message)


def test_a_wide_offset_that_is_right_passes():
    offset = np.random.default_rng(1).uniform(0, 12, 600)
    fit = fitted("x", np.random.default_rng(2).poisson(np.exp(offset - 9)), offset=offset, loss="likelihood")
    np.testing.assert_allclose(fit.params["beta"], [-9, 0], atol=0.1)


@pytest.mark.parametrize("loss", [pms.DiscreteLoss("log"), pms.DiscreteLoss(), LikelihoodLoss()], ids=str)
@pytest.mark.parametrize(("kind", "family"), [(pms.MeanCMP, "cmp_mean"), (pms.NegativeBinomial, "negative_binomial")])
def test_advice_omits_what_is_in_use(kind, family, loss):
    for density in (kind(0.0, 1.0), pms.Hurdle(kind(0.0, 1.0), 0.0)):
        advice = remedies(density, loss)
        assert family not in advice
        assert "the family" in advice
        assert ("likelihood" in advice) != loss.is_likelihood
        assert ("efficient" in advice) == loss.bounded


@pytest.mark.parametrize("family", ["cmp", "cmp_mean"])
def test_a_wild_prediction_points_to_the_mean_link_only_from_the_other(family):
    regression = pms.Regression("y ~ x", DATA.assign(y=Y), family, loss="likelihood")
    with finds("extrapolation") as caught:
        regression.predict(regression.fit(), {"x": [15.0]})
    assert ("cmp_mean" in str(caught[0].message)) == (family == "cmp")
