"""Turn the `loss` argument into a loss whose every setting is a number, and advise another where one has failed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import ZeroInflated, ZeroModel
from pymc_scorematch.errors import DataError, check_choice, report
from pymc_scorematch.losses.base import Covariates, Loss
from pymc_scorematch.losses.continuous import ContinuousLoss
from pymc_scorematch.losses.moves import DiscreteLoss, MovesLoss
from pymc_scorematch.losses.robust import RobustLoss, robust_residuals, systematic_sample
from pymc_scorematch.losses.trials import has_moving_kink
from pymc_scorematch.losses.zeros import LikelihoodLoss, ZeroApartLoss
from pymc_scorematch.supports.base import Spread, Support
from pymc_scorematch.supports.box import Box

_MOST_ROWS = 50_000
_SPREAD_ROWS = 5000
_NAMES = [None, "paper", "efficient", "robust", "moves", "likelihood"]

_WITH_DISPERSION = {"NegativeBinomial": '"negative_binomial"', "MeanCMP": '"cmp_mean"'}


def _on_moves(rule: str, support: Support, y: np.ndarray, weights: np.ndarray, predictors: Covariates) -> MovesLoss:
    """Return the loss on the moves that a support chooses for these data."""
    covariates = np.zeros((len(y), 0))
    if not support.has_whole_steps:
        covariates = predictors()
        rows, weights = systematic_sample(y, covariates, weights, _SPREAD_ROWS)
        y, covariates = y[rows], covariates[rows]

    def residuals(values: np.ndarray, others: np.ndarray) -> np.ndarray:
        return robust_residuals(values, weights, np.column_stack([covariates, others]))

    steps = support.steps(Spread(y, weights, residuals))
    return DiscreteLoss(rule, steps) if support.has_whole_steps else MovesLoss(rule, steps)


def _residual_sd(y: np.ndarray, weights: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    """Return each response's standard deviation about its least-squares fit on the predictors."""
    rows, weights = systematic_sample(y, predictors, weights, _MOST_ROWS)
    y, predictors = y[rows].reshape(len(rows), -1), predictors[rows]
    y, predictors = (
        (values - np.average(values, axis=0, weights=weights)) * np.sqrt(weights)[:, None] for values in (y, predictors)
    )
    predictors = predictors / np.maximum(np.abs(predictors).max(axis=0), 1e-300)
    coefficients, _, rank, _ = np.linalg.lstsq(predictors, y, rcond=1e-10)
    if rank < weights.sum() / 2:
        y = y - predictors @ coefficients
    sd = np.sqrt((y**2).sum(axis=0) / weights.sum())
    if not (sd > 0).all():
        raise DataError("A response is constant, so no scale can be chosen for the loss. Check the data.")
    return sd


def _for_support(
    loss: Loss | str,
    support: Support,
    y: np.ndarray,
    weights: np.ndarray | None,
    predictors: Covariates,
    has_pole: Callable[[], bool],
) -> Loss:
    """Resolve a loss that needs to know nothing of the density but its support."""
    if not isinstance(loss, Loss):
        check_choice("loss, unless it is a DiscreteLoss, ContinuousLoss or MovesLoss,", loss, _NAMES)
    elif loss.discrete != support.has_whole_steps:
        wanted = "DiscreteLoss" if support.has_whole_steps else "ContinuousLoss"
        raise ValueError(f"{type(loss).__name__} does not suit the support {support!r}. Use {wanted}, or loss=None.")
    if loss == "paper":
        return DiscreteLoss() if support.has_whole_steps else ContinuousLoss()
    weights = np.broadcast_to(1.0, len(y)) if weights is None else weights
    if isinstance(loss, str):
        if support.has_whole_steps or loss == "moves" or not isinstance(support, Box):
            return _on_moves("brier" if loss == "robust" else "log", support, y, weights, predictors)
        if loss == "robust":
            return RobustLoss("squared") if has_pole() else RobustLoss("bounded", standardize=y.ndim == 2)
        if has_pole():
            return ContinuousLoss("squared")
        return ContinuousLoss("bounded", _residual_sd(y, weights, predictors()), standardize=y.ndim == 2)
    if not isinstance(loss, ContinuousLoss) or loss.weight != "bounded":
        return loss
    if has_pole():
        report(
            "pole",
            'The score of this density grows without limit at a bound, where the "bounded" weight can give a '
            'biased estimate and wrong standard errors. Use weight="squared".',
        )
    if loss.scale is None and isinstance(loss, RobustLoss):
        return loss
    if loss.scale is None:
        return replace(loss, scale=_residual_sd(y, weights, predictors()))
    if np.size(loss.scale) not in (1, y[0].size):
        raise ValueError(f"scale has {np.size(loss.scale)} entries for {y[0].size} response(s). Give one for each.")
    return loss


def choose_loss(
    loss: Loss | str | None,
    density: BaseDensity,
    y: np.ndarray,
    weights: np.ndarray | None,
    predictors: Covariates,
    has_pole: Callable[[], bool],
    support: Support | None = None,
) -> Loss:
    """Resolve `loss` against the data at hand. The result stays valid, if less precise, for other data.

    `predictors` gives an (n, m) matrix that spans the rows' covariates, and `has_pole` says whether the
    score grows without limit at a bound. They are called only when the choice needs them. `support` is that
    of all rows, if the density has only some of them.
    """
    support = support or density.support
    if loss is None:
        loss = density.default_loss or ("paper" if isinstance(support, Box) else "moves")
    if isinstance(loss, LikelihoodLoss) or (isinstance(loss, str) and loss == "likelihood"):
        density.log_normaliser()  # This refuses a density that has none.
        return LikelihoodLoss(isinstance(density, ZeroInflated))
    if isinstance(density, ZeroModel) and isinstance(loss, str) and loss != "paper" and (y > 0).any():
        among = _for_support(loss, support, y[y > 0], None if weights is None else weights[y > 0], predictors, has_pole)
        assert isinstance(among, DiscreteLoss)
        loss = ZeroApartLoss(among.rule, among.steps)
    if isinstance(loss, ZeroApartLoss):
        if not isinstance(density, ZeroModel):
            raise ValueError("This loss was chosen for a model of the zeros, and this density has none. Name a loss.")
        return replace(loss, inflated=isinstance(density, ZeroInflated))
    loss = _for_support(loss, support, y, weights, predictors, has_pole)
    if isinstance(loss, MovesLoss) and not loss.discrete:
        return replace(loss, kinked=has_moving_kink(density, y))
    return loss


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
