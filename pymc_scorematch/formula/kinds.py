"""The expectations that `predict` and `marginal_effects` offer, each as a function of the variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_scorematch.densities.zeros import ZeroModel
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.formula.uncertainty import Variables
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.univariate import Univariate
from pymc_scorematch.symbolic.program import Program


def _mean(family: BaseFamily, covariates: Covariates, variables: Variables) -> np.ndarray:
    return family.density(covariates, variables).mean()


def _zero(family: BaseFamily, covariates: Covariates, variables: Variables) -> np.ndarray:
    density, zeros = family.density(covariates, variables), np.zeros(len(covariates.x))
    if density.has_normaliser:
        (log_chance,) = Program([[]], [density.logp(pt.constant(zeros)) - density.log_normaliser()])()
        if not np.isnan(log_chance).any():
            return np.where(covariates.lower > 0, 0.0, np.exp(np.minimum(log_chance, 0)))
    # The law says why, if the density is no distribution.
    return density.pmf(zeros)


def _extra_zero(family: Any, covariates: Covariates, variables: Variables) -> np.ndarray:
    return special.expit(family.predictors(variables, covariates)[-1])


def _conditional(family: Any, covariates: Covariates, variables: Variables) -> np.ndarray:
    density = family.make(*family.predictors(variables, covariates), bounds=covariates.bounds())
    counts = density.counts if isinstance(density, ZeroModel) else density
    return (counts if family.size_bias is None else family.size_bias(counts)).mean()


class Kind(NamedTuple):
    """What a table calls an expectation, how each row's is found, and whether it is a probability."""

    noun: str
    of_rows: Callable[[BaseFamily, Covariates, Variables], np.ndarray]
    is_chance: bool = False


KINDS = {
    "mean": Kind("mean response", _mean),
    "zero": Kind("probability of a zero", _zero, True),
    "extra_zero": Kind("probability of a zero from the zero model", _extra_zero, True),
    "conditional": Kind("mean of the counts that the zero model leaves", _conditional),
}


def check_kind(kind: str, family: BaseFamily) -> None:
    """Refuse an expectation that a family does not have."""
    if kind != "mean" and not family.discrete:
        raise ValueError(f'kind="{kind}" is for counts, and this response is continuous. Use kind="mean".')
    has_zero_model = isinstance(family, Univariate) and family.make.zeros is not None
    if (kind == "extra_zero" and not has_zero_model) or (kind == "conditional" and not isinstance(family, Univariate)):
        raise ValueError(
            f'kind="{kind}" needs zero_inflation= or hurdle=, and this regression has neither. kind="zero" gives the '
            "probability of any zero."
        )
