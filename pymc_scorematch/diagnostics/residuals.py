"""Checks of a fitted model against its data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr
from scipy import special

from pymc_scorematch.compat import get_group
from pymc_scorematch.covariance.units import whole_frequencies
from pymc_scorematch.densities.base import BaseDensity, warn_if_approximate
from pymc_scorematch.densities.counts import ZeroModel
from pymc_scorematch.engine.model import term_data
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import listing, suggestion
from pymc_scorematch.families.negative_binomial import NegativeBinomial
from pymc_scorematch.families.registry import FAMILIES
from pymc_scorematch.fitting.hypotheses import WaldTest
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.laws.base import DiscreteLaw, UnivariateLaw
from pymc_scorematch.laws.curved import SampleLaw
from pymc_scorematch.posterior.predictive import central_density, sampled_model
from pymc_scorematch.posterior.uncertainty import attrs_of, joint_test, layout_of
from pymc_scorematch.predictors.declaration import reciprocal
from pymc_scorematch.supports.shapes import Region, Simplex, Sphere
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.term import model_terms

# A normal law that lies so many sds above 0 loses nothing by being cut off there.
_FAR_FROM_ZERO = 8
# So many draws give a probability to about 0.025.
_DRAWS = 400
_ONE_ALPHA = (
    "A negative binomial is Poisson at an infinite alpha, so the test needs a single alpha or 1 / alpha, and not a log "
    "or a formula. Fit it with one alpha; or test that alpha is the same in all rows with fit.wald_test."
)


def _position(names: list[str], term: str | None) -> int:
    """Return the position of a term by its name, or of the only one."""
    if term is None and len(names) > 1:
        raise ValueError(f"The model has several terms ({listing(names)}). Choose one with term=.")
    if term is not None and term not in names:
        raise ValueError(f"The model has no term {term!r}. {suggestion(term, names)}")
    return 0 if term is None else names.index(term)


class FittedTerm(NamedTuple):
    """A term's data, and the density that a fit or a posterior gives them."""

    data: TermData
    density: BaseDensity

    @classmethod
    def of(cls, result: Any, model: Any, term: str | None, rng: np.random.Generator) -> "FittedTerm":
        """Take the estimate, or the posterior's centre. Effects are drawn, as their centre absorbs some residual."""
        if isinstance(result, Fit):
            terms = source_of(result)[0].terms
            index = _position([each.name for each in terms], term)
            return cls(terms[index], result._fitted_density(index, rng))
        model = sampled_model(result, model)
        graphs, posterior = model_terms(model), get_group(result, "posterior")
        chosen = graphs[_position([each.name for each in graphs], term)]
        attrs = posterior.attrs
        has_no_effects = attrs.get("calibration", "none") != "none" and not attrs.get("calibration_from_pilot")
        if not has_no_effects:
            posterior = posterior.isel({dim: [rng.integers(posterior.sizes[dim])] for dim in ("chain", "draw")})
        return cls(term_data(chosen), central_density(chosen, model, posterior))

    @property
    def counts(self) -> np.ndarray:
        """How many observations each row stands for."""
        return whole_frequencies(self.data.copies, "This diagnostic")

    def columns(self) -> Iterator[tuple[np.ndarray, UnivariateLaw]]:
        """Yield each response with its fitted law: given the others, or without a box its margin, from draws."""
        y = self.data.y
        if isinstance(self.density.support, Sphere | Simplex | Region) and y.ndim == 2:
            law = self.density.given_neighbours().law()
            warn_if_approximate(law)
            draws = law.stream(np.random.default_rng(0), _DRAWS * len(y) // law.rows).reshape(_DRAWS, *y.shape)
            yield from zip(y.T, map(SampleLaw, np.moveaxis(draws, 2, 0)), strict=True)
            return
        for coordinate, column in enumerate(y.reshape(len(y), -1).T):
            yield column, self.density.conditional_law(y, coordinate)

    def pit(self, rng: np.random.Generator | None) -> np.ndarray:
        """Without a generator, a count gets the middle of its range."""
        counts, values = self.counts, []
        for y, law in self.columns():
            below, above = np.repeat(law.cdf(np.array([y - isinstance(law, DiscreteLaw), y])), counts, axis=1)
            values.append(below + (0.5 if rng is None else rng.random(len(below))) * (above - below))
        return np.column_stack(values).reshape(-1, *self.data.y.shape[1:])


def pit(fit: Any, *, model: Any = None, term: str | None = None, random_seed: Any = None) -> np.ndarray:
    """Return probability integral transform (PIT) values, which are uniform if the model is right.

    A count y gets a uniform draw between F(y - 1) and F(y). With several responses, F is each one's distribution given
    the others; for shares and directions it is the simulated marginal distribution. For an angle the circle is cut
    opposite the mean direction.

    A row of frequency w gives w values. A row with a sampling weight
    gives one, so those values are uniform only when counted by their weights, as `plot_pit` does. A group's effect is
    drawn once from its conditional distribution given the data, which keeps the values uniform and independent in small
    groups.

    Parameters
    ----------
    fit : Fit, InferenceData or DataTree
        A posterior is evaluated at its median, or at one random draw if the model may have latent effects.
    model : pm.Model or Regression, optional
        The model that was sampled. Only a posterior needs it.
    term : str, optional
        The name given to `score_matching`, if the model calls it more than once.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    numpy.ndarray
        Shaped like the response.

    References
    ----------
    Dunn and Smyth (1996), "Randomized quantile residuals", Journal of Computational and Graphical Statistics 5.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> values = pms.pit(fit, random_seed=1)
    >>> print(np.quantile(values, [0.1, 0.5, 0.9]).round(1))
    [0.1 0.5 0.9]
    """
    rng = np.random.default_rng(random_seed)
    return FittedTerm.of(fit, model, term, rng).pit(rng)


def as_normal(uniform: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip(uniform, 1e-15, 1 - 1e-15))


def quantile_residuals(fit: Any, *, model: Any = None, term: str | None = None, random_seed: Any = None) -> np.ndarray:
    """Return `pit` on the normal scale: standard normal if the model is right, and capped at about 8.

    Parameters
    ----------
    fit, model, term, random_seed
        As in `pit`.

    Returns
    -------
    numpy.ndarray
        Shaped like the response.

    References
    ----------
    Dunn and Smyth (1996), "Randomized quantile residuals", Journal of Computational and Graphical Statistics 5.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> print(pms.quantile_residuals(fit, random_seed=1).std().round(1))
    1.0
    """
    return as_normal(pit(fit, model=model, term=term, random_seed=random_seed))


def _at_one_point(result: Any, model: Any) -> tuple[list[BaseDensity], xr.Dataset]:
    """Return each term's density and the variables, at a fit's estimate or at one draw."""
    if isinstance(result, Fit):
        problem, _, theta = source_of(result)
        return [problem.density(term, theta) for term in range(len(problem.terms))], result.params
    model, draw = sampled_model(result, model), get_group(result, "posterior").isel(chain=[0], draw=[0])
    return [central_density(term, model, draw) for term in model_terms(model)], draw


def _negative_binomial_power(result: Any, model: Any, name: str) -> int:
    """Return 1 if a variable is a negative binomial's 1 / alpha, and -1 if it is alpha. Refuse its other variables."""
    densities, variables = _at_one_point(result, model)
    densities = [each.counts if isinstance(each, ZeroModel) else each for each in densities]
    kappas = [evaluate(each.params[1:])[0] for each in densities if isinstance(each, NegativeBinomial)]
    value = variables[name].to_numpy().ravel()
    for power, kappa in {-1: reciprocal(value), 1: value}.items():
        if value.size == 1 and any(np.allclose(each, kappa) for each in kappas):
            return power
    if len(kappas) == len(densities):
        raise ValueError(_ONE_ALPHA)
    return 0


def _before_truncation(ratio: float) -> float:
    """Return the mean over the sd of a normal law, given that ratio for its positive part. It is at least 0."""
    z = np.linspace(0, _FAR_FROM_ZERO, 200)
    positive = scipy.stats.truncnorm(-z, np.inf, loc=z)
    return ratio if ratio > _FAR_FROM_ZERO else float(np.interp(ratio, positive.mean() / positive.std(), z))


def _against_poisson(result: Any, name: str, power: int) -> WaldTest:
    """Test 1 / alpha = 0, the edge of its range. By the delta method, its z is that of alpha itself."""
    text = "1 / alpha = 0 (one-sided)"
    if not isinstance(result, Fit):
        kappa = get_group(result, "posterior")[name].to_numpy() ** power
        z = _before_truncation(kappa.mean() / kappa.std())
        return WaldTest(text, z**2, 1, float(special.ndtr(-z)) if z else 1.0)
    if name in result.at_bound or not np.isfinite(result.params[name]).all():
        return WaldTest(text, 0.0, 1, 1.0)
    test = _all_equal(result, name, 0)
    return replace(test, hypothesis=text, p_value=test.p_value / 2, estimates=None)


def _all_equal(result: Any, name: str, value: int) -> WaldTest:
    return joint_test(result, dict.fromkeys(layout_of(result).labels([name]), value), name)


def dispersion_test(fit: Any, var_name: str | None = None, *, model: Any = None) -> WaldTest:
    """Test that counts have equal mean and variance in every row, as Poisson counts do.

    For CMP that is nu = 1, or with a dispersion formula that all of its coefficients are 0. For a negative binomial
    it is 1 / alpha = 0, against overdispersion alone. With zero inflation or a hurdle, only the count part is tested.

    Parameters
    ----------
    fit : Fit, InferenceData or DataTree
        A posterior is tested by its normal approximation.
    var_name : str, optional
        The variable that holds nu, alpha or 1 / alpha, if it is not named `nu` or `alpha`.
    model : pm.Model or Regression, optional
        As in `pit`.

    Returns
    -------
    WaldTest

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> test = pms.dispersion_test(fit)
    >>> test.hypothesis, round(test.statistic), test.p_value < 0.001
    ('nu = 1', 150, True)
    """
    if not isinstance(var_name, str | None):
        raise TypeError("var_name must be a variable's name. Pass a posterior's model by keyword, as model=.")
    if not isinstance(fit, Fit):
        model = sampled_model(fit, model)
    layout = layout_of(fit)
    family, names = attrs_of(fit).get("family"), layout.dims
    if family in FAMILIES and not FAMILIES[family].discrete:
        raise ValueError(
            f"dispersion_test compares counts with Poisson ones, and {family!r} has no such value of its spread. Test "
            "a value or a formula's coefficients with fit.wald_test."
        )
    if family == "poisson":
        raise ValueError('"poisson" has no dispersion to test. Fit "cmp_mean" or "negative_binomial", and test that.')
    if family == "negative_binomial":
        if "alpha" not in names or var_name not in (None, "alpha"):
            raise ValueError(_ONE_ALPHA)
        return _against_poisson(fit, "alpha", -1)
    if family in ("cmp", "cmp_mean"):
        for name in ("gamma", "beta_nu"):
            if var_name in (None, name) and name in names:
                return _all_equal(fit, name, 0)
    if var_name is None and "nu" not in names and "alpha" not in names:
        raise ValueError(
            "The fit has no variable named nu or alpha. Pass var_name, or test any value with fit.wald_test."
        )
    (name,) = layout.select(var_name or ("nu" if "nu" in names else "alpha"))
    if name != "nu" and (power := _negative_binomial_power(fit, model, name)):
        return _against_poisson(fit, name, power)
    if var_name is None and name == "alpha":
        raise ValueError("The fit's alpha is not that of a NegativeBinomial. Test any value with fit.wald_test.")
    return _all_equal(fit, name, 1)
