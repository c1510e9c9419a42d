"""The expectations that `predict` and `marginal_effects` offer, each as a function of the variables."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_scorematch.densities.counts import LARGEST_LOG_MEAN, MeanCounts
from pymc_scorematch.densities.zeros import Hurdle
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.engine.kernels import Recipe, kernel
from pymc_scorematch.formula.uncertainty import Variables
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.univariate import Maker, Univariate


def _log_chance_of_zero(make: Maker, predictors: list[Any], upper: np.ndarray) -> np.ndarray:
    """Return log P(Y = 0) for counts from 0 on, or NaN. The likelihood's kernel spares a graph for every draw."""
    recipe = Recipe(make, len(predictors), (True, bool(np.isfinite(upper).any())))
    inputs = [np.zeros(1), np.zeros(1), upper, *map(np.atleast_1d, predictors)]
    return -kernel(recipe, LikelihoodLoss(), 0)(inputs, 0, len(predictors[0]))[0]


def _zero(family: Any, covariates: Covariates, variables: Variables) -> np.ndarray:
    if family.size_bias is None and family.make.family.prototype.has_normaliser and not covariates.lower.any():
        log_chance = _log_chance_of_zero(family.make, family.predictors(variables, covariates), covariates.upper)
        if not np.isnan(log_chance).any():
            return np.exp(np.minimum(log_chance, 0))
    # The law says why, if the density is no distribution.
    return family.density(covariates, variables).pmf(np.zeros(len(covariates.x)))


def _extra_zero(family: Any, covariates: Covariates, variables: Variables) -> np.ndarray:
    predictors = family.predictors(variables, covariates)
    chance = special.expit(predictors[-1])
    if family.size_bias is None:
        return chance
    # A size bias changes the chance of every zero by the same factor.
    unbiased = family.make(*predictors, bounds=covariates.bounds()).pmf(np.zeros(len(covariates.x)))
    return chance / unbiased * _zero(family, covariates, variables)


def _conditional(family: Any, covariates: Covariates, variables: Variables) -> np.ndarray:
    make = family.make
    if make.zeros is None:
        return family.density(covariates, variables).mean()
    predictors = family.predictors(variables, covariates)
    is_whole = family.size_bias is None and np.isinf(covariates.upper).all()
    if is_whole and not make.family.is_users and isinstance(make.family.prototype, MeanCounts):
        # Zeros add nothing to the mean, so cutting them off only divides it by the share of the rest.
        base = replace(make, slots=make.slots[:-1], zeros=None)
        rest = -np.expm1(_log_chance_of_zero(base, predictors[:-1], covariates.upper)) if make.zeros is Hurdle else 1
        if np.all(rest > 0) and np.abs(predictors[0]).max() < LARGEST_LOG_MEAN:
            return np.exp(predictors[0]) / rest
    counts = make(*predictors, bounds=covariates.bounds()).counts
    return (counts if family.size_bias is None else family.size_bias(counts)).mean()


def _mean(family: BaseFamily, covariates: Covariates, variables: Variables) -> np.ndarray:
    if isinstance(family, Univariate) and family.make.zeros and family.size_bias is None:
        logit = family.predictors(variables, covariates)[-1]
        return special.expit(-logit) * _conditional(family, covariates, variables)
    return family.density(covariates, variables).mean()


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
