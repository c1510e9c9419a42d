"""The families of one response that have a name."""

from functools import partial

from pymc_scorematch.families.cmp import CMP
from pymc_scorematch.families.cmp_mean import MeanCMP
from pymc_scorematch.families.negative_binomial import NegativeBinomial
from pymc_scorematch.families.poisson import Poisson
from pymc_scorematch.families.truncated_normal import TruncatedNormal
from pymc_scorematch.predictors import guesses
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.univariate import BuiltIn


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
