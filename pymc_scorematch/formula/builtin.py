"""The families of one response that have a name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_scorematch.densities.cmp import CMP, MeanCMP
from pymc_scorematch.densities.gaussian import TruncatedNormal
from pymc_scorematch.densities.negative_binomial import NegativeBinomial, Poisson
from pymc_scorematch.formula import guesses
from pymc_scorematch.formula.links import Family
from pymc_scorematch.formula.rows import Covariates


@dataclass(frozen=True)
class BuiltIn:
    """A `Family`, and what is known of it beyond its density.

    `inverted` names a parameter that is fitted as its reciprocal, so that infinity is an edge like any other.
    """

    family: Family
    guess: Callable[[Covariates, np.ndarray], guesses.Guess]
    inverted: str | None = None


def _normal(mu: object, sigma: object) -> TruncatedNormal:
    return TruncatedNormal(mu, sigma, lower=None)


BUILT_IN = {
    "cmp": BuiltIn(Family(CMP, log_lam="identity", nu="log"), guesses.cmp_guess),
    "cmp_mean": BuiltIn(
        Family(MeanCMP, log_mu="identity", nu="log"), partial(guesses.mean_guess, dispersion=guesses.nu_level)
    ),
    "negative_binomial": BuiltIn(
        Family(NegativeBinomial, log_mu="identity", alpha="log"),
        partial(guesses.mean_guess, dispersion=guesses.alpha_level),
        inverted="alpha",
    ),
    "poisson": BuiltIn(Family(Poisson, log_mu="identity"), partial(guesses.mean_guess, dispersion=guesses.no_level)),
    "truncated_normal": BuiltIn(Family(_normal, mu="identity", sigma="log"), guesses.normal_guess),
}
