"""Weakly informative default priors, scaled to the data, and the user's replacements for them."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.design.matrix import ALIASED, unit_triangle
from pymc_scorematch.errors import suggestion
from pymc_scorematch.numerics.matrices import DIGITS

# Creates a model variable when called as prior(name, dims=dims).
Prior = Callable[..., TensorVariable]
# A prior is widened for collinearity only where it would be this many times too narrow.
_TOO_NARROW = 2


def unit_moves(design: np.ndarray) -> np.ndarray:
    """Return how far each coefficient can go while the others keep the predictor's root mean square change to 1.

    This is the root of the diagonal of (X'X / n)^-1. Exactly collinear directions are left out, since there
    the prior is all that identifies the coefficients.
    """
    triangle, lengths = unit_triangle(design)
    return np.linalg.norm(np.linalg.pinv(triangle, rcond=ALIASED), axis=1) * np.sqrt(len(design)) / lengths


def coefficient_prior(design: np.ndarray, spread: Any, level: Any, centre: Any = 0.0) -> Prior:
    """Return normal priors under which one sd of a covariate moves the predictor by about `spread`.

    Constant columns, or the dummies that stand in for one, must also absorb the covariates' means and
    the predictor's own `level`. Arguments may be columns with one entry per response. A column that the
    others nearly span, as a year does its square, needs a far larger coefficient to have any effect of its
    own, and its prior is widened to match.
    """
    design = np.asarray(design)
    mean, sd = design.mean(axis=0), design.std(axis=0)
    constant = sd <= DIGITS * np.abs(mean)
    size = np.where(constant, np.where(mean == 0, 1, np.abs(mean)), sd)
    absorbed = spread**2 * ((mean / size)[~constant] ** 2).sum() + 4 * level**2
    if constant.any():
        mu, sigma = centre * constant / np.where(mean == 0, 1, mean), np.sqrt(spread**2 + constant * absorbed) / size
    else:
        spread = np.sqrt(spread**2 + 4 * (level**2 + centre**2))
        mu, sigma = 0, spread / size
    needed = spread * unit_moves(design)
    return partial(pm.Normal, mu=mu, sigma=np.where(needed > _TOO_NARROW * sigma, needed, sigma))


def single_prior(link: str, value: Any, scale: Any) -> Prior:
    """Return the prior of a parameter without a formula, on the range of its link."""
    if link == "logit":
        return partial(pm.Uniform, lower=0, upper=1)
    return partial(pm.HalfNormal, sigma=scale) if link == "log" else partial(pm.Normal, mu=value, sigma=scale)


def create_variables(
    defaults: Mapping[str, Prior], given: Mapping[str, Any], dims: Mapping[str, tuple[str, ...]]
) -> dict[str, TensorVariable]:
    """Create each variable in the current model, from the user's prior if there is one."""
    for name in given:
        if name not in defaults:
            raise ValueError(f"priors names {name!r}, which this model does not have. {suggestion(name, defaults)}")
    return {name: _create(name, given.get(name, default), dims[name] or None) for name, default in defaults.items()}


def _create(name: str, prior: Any, dims: tuple[str, ...] | None) -> TensorVariable:
    if isinstance(prior, Variable):
        model = pm.modelcontext(None)
        shape = [len(model.coords[dim]) for dim in dims or ()]
        sizes = zip(prior.type.shape[::-1], shape[::-1], strict=False)
        if prior.ndim > len(shape) or any(given not in (None, 1, wanted) for given, wanted in sizes):
            raise ValueError(f"The prior of {name!r} has shape {prior.type.shape}, but must fit {tuple(shape)}.")
        resized = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
        return model.register_rv(resized, name, dims=dims)
    if not callable(prior):
        raise TypeError(
            f"The prior of {name!r} must be a distribution such as pm.Normal.dist(0, 1), or a function "
            f"(name, dims) that creates the variable; got {prior!r}."
        )
    return prior(name, dims=dims)
