"""Warnings of the bias that small groups leave, after all that calibration can do."""

import numpy as np

from pymc_scorematch.errors import warn
from pymc_scorematch.losses.likelihood import LikelihoodLoss
from pymc_scorematch.problems.source import TermData

# With this many rows in a typical group, no loss has shown a material bias.
_ENOUGH = 8


def warn_of_small_groups(term: TermData, sizes: np.ndarray, name: str) -> None:
    """Warn if groups of these numbers of rows are too small for a term's loss."""
    sizes = sizes[sizes > 0]
    # The size of the group that a typical row is in.
    typical = float(sizes @ sizes / sizes.sum())
    if typical >= _ENOUGH or isinstance(term.loss, LikelihoodLoss):
        return
    exact = 'loss="likelihood" where the density has one'
    found = f"A typical row shares its value of {name} with only {typical - 1:.1g} others, and"
    is_count = bool(getattr(term.loss, "discrete", False))
    if term.loss.bounded and len(getattr(term.loss, "steps", (1,))) == 1:
        warn(
            f"{found} the paper's loss is bounded. In such groups it drifts onto its plateau, where the group sd and "
            f'the dispersion grow without limit. Use loss="efficient", or {exact}.'
        )
    elif term.loss.bounded:
        warn(
            f"{found} the loss is bounded, which can bias the group sd and the dispersion by 5% to 10%. Use "
            f'loss="efficient", or {exact}.'
        )
    elif typical < 2.5 or (is_count and typical < 5 and np.average(term.y, axis=0, weights=term.frequencies).max() < 1):
        reason = "such groups say" if typical < 2.5 else "the mean count is under 1. Such groups say"
        warn(
            f"{found} {reason} little of their own spread, which can bias the group sd and the dispersion by 5% or "
            f"more. Use {exact}, or cluster= in the place of the effects."
        )
