"""Checks of a fitted model against its data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from pymc_scorematch.covariance.units import whole_frequencies
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import listing, suggestion
from pymc_scorematch.fitting.hypotheses import WaldTest
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.laws.base import UnivariateLaw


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


def dispersion_test(fit: Fit, var_name: str | None = None) -> WaldTest:
    """Test that CMP counts have equal mean and variance: nu = 1 in every row, as for Poisson counts.

    Parameters
    ----------
    fit : Fit
    var_name : str, optional
        The variable that holds nu. By default `nu`; or, for a `Regression` with a dispersion formula,
        the test is that all of that formula's coefficients are 0.
    """
    if fit._record["attrs"].get("family") in ("cmp", "cmp_mean"):
        for name in ("gamma", "beta_nu"):
            if var_name in (None, name) and name in fit._layout.dims:
                return fit.wald_test(dict.fromkeys(fit._layout.labels([name]), 0))
    if var_name is None and "nu" not in fit._layout.dims:
        raise ValueError("The fit has no variable named nu. Pass var_name, or test any value with fit.wald_test.")
    return fit.wald_test(dict.fromkeys(fit._layout.labels(fit._layout.select(var_name or "nu")), 1))
