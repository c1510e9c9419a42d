"""What checks and failed fits advise when a density does not suit its responses. It omits what is in use."""

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.zeros import ZeroModel
from pymc_scorematch.losses.base import Loss

_WITH_DISPERSION = {"NegativeBinomial": '"negative_binomial"', "MeanCMP": '"cmp_mean"'}


def remedies(density: BaseDensity, loss: Loss, too_wide: bool = True) -> str:
    """Return a sentence of remedies for one response, whose spread is too wide for the density or else too narrow."""
    options = []
    if density.support.discrete:
        in_use = type(density.counts if isinstance(density, ZeroModel) else density).__name__
        kinds = [kind for kind in _WITH_DISPERSION if kind != in_use and (too_wide or kind == "MeanCMP")]
        if kinds:
            options.append("the family " + " or ".join(f"{_WITH_DISPERSION[kind]} ({kind})" for kind in kinds))
        if loss.bounded:
            options.append('loss="efficient"')
    if density.has_normaliser and not loss.is_likelihood:
        options.append('loss="likelihood"')
    return f"Use {', or '.join(options) or 'a density with a dispersion of its own'}."
