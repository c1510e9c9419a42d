"""Settle a regression's loss on its rows, and start its family for that loss."""

import copy
from collections.abc import Callable

from pytensor.tensor import TensorVariable

from pymc_scorematch.formula.family import BaseFamily, SizeBias
from pymc_scorematch.formula.request import Request
from pymc_scorematch.formula.rows import Rows
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.choice import choose_loss, with_window
from pymc_scorematch.losses.continuous import ContinuousLoss
from pymc_scorematch.losses.robust import RobustLoss
from pymc_scorematch.losses.trials import Trials

_TRIAL_ROWS = 500


def prepared(
    request: Request,
    rows: Rows,
    log_weight: Callable[..., TensorVariable] | None,
    asked: Loss | str | None,
    plain: bool,
) -> tuple[BaseFamily, Loss, str]:
    """Return the family, the loss with every choice made, and the density in words.

    The loss's assumptions are checked unless the family is built in and `plain`, with no function of the user's.
    """
    family, covariates = request.family(rows, None if log_weight is None else SizeBias(log_weight)), rows.covariates
    some = slice(None, None, -(-len(rows.y) // _TRIAL_ROWS))
    trial = family.trial_density(covariates.take(some))
    trials = Trials(trial.bind(rows.y.shape[1] if rows.y.ndim == 2 else None), rows.y[some])
    if family.is_users or not plain:
        trials.check(asked)
    if asked is None:
        asked = "efficient" if rows.groups else request.default_loss
    support = request.support(covariates)
    loss = choose_loss(asked, trial, rows.y, rows.weights, covariates.columns, trials.has_pole, support)
    loss = with_window(loss, rows.y, rows.weights, covariates.columns)
    if isinstance(loss, RobustLoss):
        # A gross error would throw the first guesses out to where the loss is flat.
        rows = copy.copy(rows)
        rows.y = loss.drawn_in(rows.y, covariates.lower, covariates.upper)
        family = request.family(rows, family.size_bias)
        family.prepare(rows, ContinuousLoss(loss.weight, loss.scale, loss.standardize))
    else:
        family.prepare(rows, loss)
    has_one_support = len(covariates.lower) + len(covariates.upper) == 2
    return family, loss, repr(trial) if has_one_support else f"{type(trial).__name__} with bounds by row"
