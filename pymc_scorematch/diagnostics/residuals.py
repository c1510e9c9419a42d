"""Checks of a fitted model against its data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pymc_scorematch.covariance.units import whole_frequencies
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import ZeroModel
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import listing, suggestion
from pymc_scorematch.families.negative_binomial import NegativeBinomial
from pymc_scorematch.families.registry import FAMILIES
from pymc_scorematch.fitting.hypotheses import WaldTest
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.laws.base import UnivariateLaw
from pymc_scorematch.predictors.declaration import reciprocal
from pymc_scorematch.symbolic.program import evaluate

_ONE_ALPHA = (
    "A negative binomial is Poisson at an infinite alpha, so the test needs a single alpha or 1 / alpha, and not a log "
    "or a formula. Fit it with one alpha; or test that alpha is the same in all rows with fit.wald_test."
)


def term_index(fit: Fit, term: str | None) -> int:
    """Return the position of a term by its name, or of the only one."""
    problem = source_of(fit)[0]
    names = [data.name for data in problem.terms]
    if term is None and len(names) > 1:
        raise ValueError(f"The fit has several terms ({listing(names)}). Choose one with term=.")
    if term is not None and term not in names:
        raise ValueError(f"The fit has no term {term!r}. {suggestion(term, names)}")
    return 0 if term is None else names.index(term)


def fitted_term(fit: Fit, term: str | None, rng: np.random.Generator) -> tuple[TermData, BaseDensity]:
    """Return a term's data, and its density at the estimate, with any group effects drawn given their rows."""
    problem, index = source_of(fit)[0], term_index(fit, term)
    return problem.terms[index], fit._fitted_density(index, rng)


def fitted_columns(data: TermData, density: BaseDensity) -> Iterator[tuple[np.ndarray, UnivariateLaw]]:
    """Yield each response with its fitted law, given the other responses if there are any."""
    for coordinate, y in enumerate(data.y.reshape(len(data.y), -1).T):
        yield y, density.conditional_law(data.y, coordinate)


def row_counts(data: TermData) -> np.ndarray:
    """Return how many observations each row stands for."""
    return whole_frequencies(data.copies, "This diagnostic")


def pit(fit: Fit, *, term: str | None = None, random_seed: Any = None) -> np.ndarray:
    """Return probability integral transform (PIT) values, which are uniform if the model is right.

    A count y gets a uniform draw between F(y - 1) and F(y). With several responses, each is set against
    its distribution given the others. A row of frequency w gives w values. A row with a sampling weight
    gives one, so those values are uniform only when counted by their weights, as `plot_pit` does. A group's rows share
    one draw of its effect given those rows, which keeps the values uniform and independent in small groups.

    Parameters
    ----------
    fit : Fit
    term : str, optional
        Needed if the model has several terms.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    numpy.ndarray
        Shaped like the response.
    """
    rng = np.random.default_rng(random_seed)
    data, density = fitted_term(fit, term, rng)
    counts, values = row_counts(data), []
    for y, law in fitted_columns(data, density):
        below, above = np.repeat(law.cdf(np.array([y - density.support.discrete, y])), counts, axis=1)
        values.append(below + rng.random(len(below)) * (above - below))
    return np.column_stack(values).reshape(-1, *data.y.shape[1:])


def quantile_residuals(fit: Fit, *, term: str | None = None, random_seed: Any = None) -> np.ndarray:
    """Return `pit` on the normal scale: standard normal if the model is right, and capped at about 8."""
    return special.ndtri(np.clip(pit(fit, term=term, random_seed=random_seed), 1e-15, 1 - 1e-15))


def _is_negative_binomial(fit: Fit, var_name: str) -> bool:
    """Say whether a variable is a negative binomial's alpha or its reciprocal, and refuse its other variables."""
    problem, _, theta = source_of(fit)
    densities = [problem.density(term, theta) for term in range(len(problem.terms))]
    densities = [each.counts if isinstance(each, ZeroModel) else each for each in densities]
    kappas = [evaluate(each.params[1:])[0] for each in densities if isinstance(each, NegativeBinomial)]
    value = fit.params[var_name].to_numpy()
    if value.size == 1 and any(np.allclose(k, value) or np.allclose(k, reciprocal(value)) for k in kappas):
        return True
    if len(kappas) == len(densities):
        raise ValueError(_ONE_ALPHA)
    return False


def _against_poisson(fit: Fit, name: str) -> WaldTest:
    """Test 1 / alpha = 0, the edge of its range. By the delta method, its z is that of alpha itself."""
    text = "1 / alpha = 0 (one-sided)"
    if name in fit.at_bound or not np.isfinite(fit.params[name]).all():
        return WaldTest(text, 0.0, 1, 1.0)
    test = fit.wald_test(dict.fromkeys(fit._layout.labels([name]), 0))
    return replace(test, hypothesis=text, p_value=test.p_value / 2)


def dispersion_test(fit: Fit, var_name: str | None = None) -> WaldTest:
    """Test that counts have equal mean and variance in every row, as Poisson counts do.

    For CMP that is nu = 1, or with a dispersion formula that all of its coefficients are 0. For a negative binomial
    it is 1 / alpha = 0, against overdispersion alone. The zeros of a zero model do not count as dispersion.

    Parameters
    ----------
    fit : Fit
    var_name : str, optional
        The variable that holds nu, alpha or 1 / alpha, if it is not named `nu` or `alpha`.
    """
    family, names = fit._record["attrs"].get("family"), fit._layout.dims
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
        return _against_poisson(fit, "alpha")
    if family in ("cmp", "cmp_mean"):
        for name in ("gamma", "beta_nu"):
            if var_name in (None, name) and name in names:
                return fit.wald_test(dict.fromkeys(fit._layout.labels([name]), 0))
    if var_name is None and "nu" not in names and "alpha" not in names:
        raise ValueError(
            "The fit has no variable named nu or alpha. Pass var_name, or test any value with fit.wald_test."
        )
    (name,) = fit._layout.select(var_name or ("nu" if "nu" in names else "alpha"))
    if name != "nu" and _is_negative_binomial(fit, name):
        return _against_poisson(fit, name)
    if var_name is None and name == "alpha":
        raise ValueError("The fit's alpha is not that of a NegativeBinomial. Test any value with fit.wald_test.")
    return fit.wald_test(dict.fromkeys(fit._layout.labels([name]), 1))
