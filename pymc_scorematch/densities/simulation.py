"""Draw responses from a density."""

from typing import Any

import numpy as np

from pymc_scorematch.arrays import LARGEST_COUNT
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import ApproximationWarning, report
from pymc_scorematch.laws.base import Law


def warn_if_approximate(law: Law) -> None:
    """Say so when a law has no exact sampler."""
    if not law.exact:
        report(
            "approximate",
            "This density has no exact sampler, so the draws are approximate: each ends a Markov chain, which "
            "can miss distant modes.",
            ApproximationWarning,
        )


def simulate(density: BaseDensity, *, size: int | tuple[int, ...] | None = None, random_seed: Any = None) -> np.ndarray:
    """Draw from a density whose parameters are numbers.

    Draws are exact for `CMP`, the truncated Gaussians, an `OrdinalGraph` of up to 65,536 states and
    other small boxes of integers. Any other single response on a box is drawn by inverting its distribution
    function, computed to 1e-8. Other multivariate densities, and all on a support that is no box, use
    Markov chains. They give an `ApproximationWarning`, and a `ReliabilityWarning` if the chains have not mixed.

    Parameters
    ----------
    density : density
    size : int or tuple of int, optional
        The shape of the result, as in NumPy; several responses add a last axis. By default there is
        one draw per row. With n rows, ``size=(m, n)`` gives m draws of each.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    numpy.ndarray
        Of int64 for counts, otherwise float64.
    """
    if not isinstance(density, BaseDensity):
        raise TypeError(f"simulate takes a density such as CMP(log_lam, nu); got {type(density).__name__}.")
    rows, dimension = density.response_shape()
    shape = rows if size is None else tuple(np.atleast_1d(size).tolist())
    if rows not in ((), (1,), shape[-1:]):
        raise ValueError(f"The density has {rows[0]} rows, so size must end in {rows[0]}, as in (10, {rows[0]}).")
    law = density.law()
    warn_if_approximate(law)
    draws = law.draw(np.random.default_rng(random_seed), shape or (1,))
    draws = draws.reshape(shape + (() if dimension is None else (dimension,)))
    if not density.support.discrete:
        return draws
    if (np.abs(draws) > LARGEST_COUNT).any():
        raise ValueError("The counts exceed 2^53, the limit up to which they are held exactly. Check the parameters.")
    return draws.astype(np.int64)
