"""Turn the family, the further formulas and the loss that a user asks for into a family on some rows."""

import copy
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import residue
from pymc_scorematch.design.nodes import NodeRows
from pymc_scorematch.design.rows import Rows
from pymc_scorematch.errors import DataError, check_choice
from pymc_scorematch.families.registry import FAMILIES, families_that
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.choice import choose_loss
from pymc_scorematch.losses.trials import Trials
from pymc_scorematch.predictors.base import BaseFamily, SizeBias
from pymc_scorematch.predictors.declaration import Family
from pymc_scorematch.predictors.general import General
from pymc_scorematch.predictors.guesses import thinned
from pymc_scorematch.predictors.univariate import ZERO_MODELS, Univariate
from pymc_scorematch.supports.base import Responses, Support
from pymc_scorematch.supports.box import Box, Integers, Interval, as_box
from pymc_scorematch.supports.shapes import SINGLE, Simplex

_TRIAL_ROWS = 500


class _Unstated(int):
    """Tells the default lower bound from a 0 that was asked for."""


UNSTATED = _Unstated(0)


def _has_edges(family: Family) -> bool:
    return family.several is not None and family.several.has_edges


def _is_one_count(family: Family) -> bool:
    return bool(family.links) and family.discrete and (family.is_users or np.isinf(family.support.diameter))


class Request:
    """A family by name or as a `Family`, with the one-sided formulas of its arguments and of ``formulas=``."""

    def __init__(
        self,
        family: str | Family,
        arguments: Mapping[str, str | None],
        formulas: Mapping[str, str] | None,
        missing: str,
        nodes: Mapping[str, str] | None = None,
    ) -> None:
        self.name = str(family)
        if not isinstance(family, Family):
            if re.search("^zi|zero|hurdle", self.name, re.IGNORECASE):
                raise ValueError(
                    f'There is no family {family!r}. Add zero_inflation="~ 1" or hurdle="~ 1" to one of '
                    f"{families_that(_is_one_count)}."
                )
            check_choice("family, unless it is a Family,", family, FAMILIES)
            family = FAMILIES[family]
        self.declared = family
        self._is_box = not family.links or isinstance(family.support, Box)
        several = family.several or BaseFamily
        check_choice("missing", missing, ["raise", "integrate"])
        reader = several.reader if missing == "raise" else several.incomplete_reader
        if reader is None:
            able = families_that(lambda other: other.several and other.several.incomplete_reader)
            raise ValueError(f'missing="integrate" sums over the levels of items, and is for {able}. Use dropna=True.')
        if nodes is not None and not issubclass(reader, NodeRows):
            raise ValueError(
                'nodes gives the kinds of the responses of "mixed_graph". Use that family, or leave it out.'
            )
        self.reader: Callable[..., Rows] = reader if nodes is None else partial(reader, nodes=nodes)  # type: ignore[call-arg]
        self.formulas = {key: text for key, text in arguments.items() if text is not None}
        if formulas is not None and family.links:
            self.formulas |= family.name_formulas(formulas)
        elif formulas:
            if not isinstance(formulas, Mapping) or not set(formulas) <= set(several.with_formulas):
                raise ValueError(
                    'formulas is for the families of one response, and for the "root" of "count_graph", as in '
                    '{"root": "~ 1"}. Interactions take edges=.'
                )
            self.formulas |= {f"beta_{name}": text for name, text in formulas.items()}
        self._check()

    def _check(self) -> None:
        given = self.formulas
        family = self.declared
        if "edges" in given and not _has_edges(family):
            raise ValueError(f"edges is for the families that have interactions: {families_that(_has_edges)}.")
        if "dispersion" in given and family.links:
            if family.is_users or len(family.links) > 2:
                raise ValueError('Name the parameter of a Family that has a formula, as in formulas={"shape": "~ x"}.')
            if len(family.links) == 1:
                others = families_that(
                    lambda other: len(other.links) == 2 and type(other.support) is type(family.support)
                )
                raise ValueError(f"{self.name!r} has no dispersion." + f" Use one of {others}." * bool(others))
            if f"beta_{family.names[1]}" in given:
                raise ValueError(f"dispersion and formulas both give {family.names[1]} a formula. Leave one out.")
        zeros = [key for key in ZERO_MODELS if key in given]
        if len(zeros) > 1:
            raise ValueError("A hurdle already sets the chance of every zero. Give zero_inflation or hurdle, not both.")
        if zeros and not _is_one_count(family):
            raise ValueError(
                f"{zeros[0]} is for the families of one count ({families_that(_is_one_count)}), and {self.name!r} is "
                "not one of them."
            )

    def check_for_field(self, log_weight: Any, loss: Loss | str | None) -> None:
        """Refuse what a field cannot have."""
        if log_weight is not None or set(self.formulas) & set(ZERO_MODELS):
            raise ValueError("field takes no log_weight, and no model of the zeros. Pass the graph as neighbours=.")
        if loss == "likelihood" or getattr(loss, "is_likelihood", False):
            raise ValueError("A field has no likelihood within reach. Leave out the loss.")

    def bounds(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """Put the family's own bounds in the place of those not given. A user's `Family` has no other default."""
        family = self.declared
        if not self._is_box:
            if (lower is not UNSTATED and lower is not None) or upper is not None:
                raise ValueError(
                    f"lower and upper narrow a box, and the support is {family.support!r}. Leave them out."
                )
            return None, None
        least, most = map(
            float, as_box(family.support).limits() if family.links else (family.several or BaseFamily).limits
        )
        if lower is UNSTATED:
            lower = None if family.is_users or least > 0 else 0
        return (
            least if lower is None and np.isfinite(least) else lower,
            most if upper is None and np.isfinite(most) else upper,
        )

    def support(self, rows: Rows) -> Support:
        """Return the support of some rows."""
        if not self._is_box:
            return self.declared.support
        return rows.support or (Integers if self.declared.discrete else Interval)(*rows.covariates.bounds())

    def replace_zeros(self, rows: Rows, limit: float | None) -> str | None:
        """Put a detection limit in the place of shares of 0, and say what stands in for them, if there are any."""
        if self._is_box or not isinstance(self.declared.support, Simplex):
            if limit is not None:
                raise ValueError('detection_limit stands in for shares of 0, as in "dirichlet". Leave it out.')
            return None
        if limit is not None and not (isinstance(limit, float | np.floating) and 0 < limit < 1 / rows.y[0].size):
            raise ValueError(
                f"detection_limit must be a share that is above 0 and small, such as 0.001; got {limit!r}."
            )
        self.declared.support.check(rows.y, f"The response {' + '.join(rows.responses)!r}")
        is_zero = rows.y <= residue(rows.y, SINGLE)
        if not is_zero.any():
            return None
        count = np.sum(is_zero.any(axis=1) * (1 if rows.copies is None else rows.copies))
        if limit is None:
            return f"{rows.y[~is_zero].min() / 2:.3g}, half the smallest share, stands in for those of {count:g} rows"
        # The other shares make room, and keep their ratios.
        rows.y = np.where(is_zero, limit, rows.y * (1 - limit * is_zero.sum(axis=1, keepdims=True)))
        return f"the detection limit {limit:g} stands in for those of {count:g} rows"

    def family(self, rows: Rows, size_bias: SizeBias | None) -> BaseFamily:
        """Check the responses, and return the family for these rows."""
        family = self.declared
        several = rows.y.ndim == 2
        is_general = (family.is_users and several) or not self._is_box
        if is_general and set(self.formulas) & set(ZERO_MODELS):
            raise ValueError("Models of the zeros need a single response on Integers. Write the model in PyMC.")
        if family.general and several != family.support.multivariate:
            wanted = 'several columns, as in "a + b + c ~ x"' if family.support.multivariate else "one column"
            raise ValueError(f"The family {self.name!r} needs a response of {wanted}.")
        if not (is_general or (family.several if several else family.links)):
            for_one = families_that(lambda other: other.links and not other.support.multivariate)
            for_several = families_that(lambda other: other.several or other.support.multivariate)
            raise ValueError(
                f"The family {self.name!r} is not for {'several responses' if several else 'one response'}. For one "
                f'there are {for_one}; for several, as in "y1 + y2 ~ x", {for_several}. Binary or ordinal items take '
                '"ordinal_graph".'
            )
        if (
            several
            and not is_general
            and {"dispersion", *(f"beta_{name}" for name in family.names)} & set(self.formulas)
        ):
            raise ValueError("dispersion and formulas need a single response. For several, use score_matching.")
        if several and rows.groups:
            raise ValueError(
                "Group terms need a single response. For several, pass cluster=, or write the model in PyMC."
            )
        support = self.support(rows)
        what = f"The response {' + '.join(rows.responses)!r}"
        try:
            support.check(rows.y, what)
        except DataError as error:
            if several and not is_general and family.discrete:
                error.args = (f'{error} For responses of several kinds use "mixed_graph".',)
            raise
        support.warn_if_misdescribed(Responses.of(rows.y, rows.copies, what, rows.responses), not family.is_regular)
        if is_general:
            return (family.general or General)(family, rows, size_bias)
        build: Any = family.several if several else partial(Univariate, family)
        return build(rows, size_bias)


def prepared(
    request: Request,
    rows: Rows,
    log_weight: Callable[..., TensorVariable] | None,
    asked: Loss | str | None,
    plain: bool,
) -> tuple[BaseFamily, Loss, str]:
    """Return the family, the loss with every choice made, and the density in words.

    The loss's assumptions are checked unless the density is regular and `plain`, with no function of the user's.
    """
    if log_weight is not None and rows.gaps is not None:
        raise ValueError('missing="integrate" does not take a log_weight. Use dropna=True.')
    family = request.family(rows, None if log_weight is None else SizeBias(log_weight))
    covariates = rows.covariates
    few, few_y = thinned(covariates, rows.y, _TRIAL_ROWS)
    trial = family.trial_density(few)
    trials = Trials(trial.bind(rows.y.shape[1] if rows.y.ndim == 2 else None), few_y)
    if not (family.is_regular and plain):
        trials.check(asked)
    if asked is None:
        asked = "efficient" if rows.groups else request.declared.default_loss
    support = request.support(rows)
    loss = choose_loss(asked, trial, rows.y, rows.weights, covariates.columns, trials.has_pole, support)
    loss = loss.fitted_to(rows.y, rows.weights, covariates.columns)
    starting = loss.starting_responses(rows.y, support)
    if starting is not rows.y:
        rows = copy.copy(rows)
        rows.y = starting
        family = request.family(rows, family.size_bias)
    if rows.gaps is not None and not loss.is_separable:
        raise ValueError('missing="integrate" needs a loss that declares its steps, such as DiscreteLoss.')
    family.prepare(rows, loss.starting_loss)
    has_one_support = len(covariates.lower) + len(covariates.upper) == 2
    return family, loss, repr(trial) if has_one_support else f"{type(trial).__name__} with bounds by row"
