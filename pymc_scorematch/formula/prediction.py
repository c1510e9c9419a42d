"""Means, linear predictors, draws and marginal effects of a regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_scorematch.checks.reliability import far_outside
from pymc_scorematch.covariance.sandwich import describe_reference
from pymc_scorematch.densities.base import warn_if_approximate
from pymc_scorematch.densities.counts import LARGEST_LOG_MEAN, Hurdle, MeanCounts
from pymc_scorematch.design.factors import step_ends, why_no_slope
from pymc_scorematch.design.rows import Covariates, Rows, chosen_columns
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.kernels import Recipe, kernel
from pymc_scorematch.errors import ApproximationWarning, DataError, as_notes, describe_rows, gathered, report
from pymc_scorematch.families.cmp import CMP
from pymc_scorematch.formula.uncertainty import Quantity, Uncertainty, Variables
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.posterior.predictive import as_responses, draw_from_each
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.univariate import Maker, Univariate

_MONTE_CARLO_DRAWS = 1000
_MOST_LEVELS = 20
_STRETCH = 50
_ENDS = ("ci_lower", "ci_upper")
# Rows that repeat each other still get draws of their own up to this many, so that errors cancel in an average.
_DRAWN_ROWS = 50
# An effect's label, the mean after and before a change in a column, and the size of that change.
Contrast = tuple[str, Quantity, Quantity, np.ndarray | float]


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


def _without_repeats(sets: Sequence[Covariates], wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows, with enough repeats to make about `wanted`, and the one that stands for each row."""
    parts = [part for each in sets for part in (each.columns(), each.lower, each.upper) if len(part) == len(each.x)]
    kind = pd.Series(np.unique(np.column_stack(parts), axis=0, return_inverse=True)[1].ravel())
    copies = -(-wanted // (kind.max() + 1))
    stand_in = pd.factorize(kind * copies + kind.groupby(kind).cumcount() % copies)[0]
    return np.unique(stand_in, return_index=True)[1], stand_in


def _beyond(start: Covariates, end: Covariates) -> Covariates:
    """Carry a small step on in a straight line, so that its effect outgrows the rounding of a raw year's square."""

    def on(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return second + _STRETCH * np.subtract(second, first, out=np.zeros_like(second), where=second != first)

    others = {name: on(start.others[name], matrix) for name, matrix in end.others.items()}
    rest = (on(getattr(start, part), getattr(end, part)) for part in ("offset", "lower", "upper"))
    return Covariates(on(start.x, end.x), others, *rest)


def _on_logit_scale(chance: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Turn an end of a symmetric interval into that of one which is symmetric in the logit."""
    chance = np.clip(chance, 0, 1)
    return special.expit(special.logit(chance) + (end - chance) / np.maximum(chance * (1 - chance), 1e-100))


@dataclass(frozen=True)
class Predictions:
    """Some rows, to be predicted under the uncertainty of one result. A "mean" here is the expectation `kind`."""

    family: BaseFamily
    rows: Rows
    frame: pd.DataFrame
    values: Mapping[str, np.ndarray]
    index: pd.Index
    uncertainty: Uncertainty
    rng: np.random.Generator
    kind: str = field(default="mean", kw_only=True)

    def __post_init__(self) -> None:
        check_kind(self.kind, self.family)

    @property
    def _is_simulated(self) -> bool:
        return self._several and not (self.family.enumerable and self.kind == "mean")

    @property
    def _several(self) -> bool:
        return len(self.rows.responses) > 1

    def _covariates(self) -> Covariates:
        return self.rows.assemble(self.frame, self.values)

    def _means(self, *sets: Covariates) -> list[Quantity]:
        """Return the mean response as a function of the variables, for each set of covariates."""
        if not self._several:
            return [partial(self._exact_mean, each) for each in sets]
        kept, stand_in = _without_repeats(sets, _DRAWN_ROWS if self._is_simulated else 1)
        distinct = [each.take(kept) for each in sets]
        exact = [partial(self._exact_mean, each) for each in distinct]

        def by_row(mean: Quantity, variables: Variables) -> np.ndarray:
            return mean(variables)[stand_in]

        return [partial(by_row, mean) for mean in (self._drawn_means(*distinct) if self._is_simulated else exact)]

    def _drawn_means(self, covariates: Covariates, *nearby: Covariates) -> list[Quantity]:
        """One set of draws, reweighted, gives means that are smooth in the parameters and covariates."""
        anchor = self.family.density(covariates, self.uncertainty.centre)
        if not anchor.support.has_mean:
            raise ValueError('Angles have no ordinary mean. Predict kind="linear" or kind="draws".')
        draws = anchor.law().stream(self.rng, _MONTE_CARLO_DRAWS)
        flat = draws.reshape(-1, draws.shape[-1])
        again = np.tile(np.arange(draws.shape[1]), len(draws))
        values = draws == 0 if self.kind == "zero" else draws

        def log_density(each: Covariates, variables: Variables) -> np.ndarray:
            logp = self.family.density(each.take(again), variables).numeric_logp(flat.shape[1])
            return logp(flat).reshape(len(draws), -1)

        def mean(each: Covariates, variables: Variables) -> np.ndarray:
            return np.einsum("mr,mrd->rd", special.softmax(log_density(each, variables) - reference, axis=0), values)

        reference = log_density(covariates, self.uncertainty.centre)
        return [partial(mean, each) for each in (covariates, *nearby)]

    def _exact_mean(self, covariates: Covariates, variables: Variables) -> np.ndarray:
        shape = (len(covariates.x), *self.rows.y.shape[1:])
        return np.broadcast_to(KINDS[self.kind].of_rows(self.family, covariates, variables), shape)

    def _linear(self, covariates: Covariates, variables: Variables) -> np.ndarray:
        return self.family.linear(variables, covariates)

    def _own_variance(self, quantity: Quantity, shares: np.ndarray | None) -> np.ndarray | float:
        """Return what group effects add to the variance of each row's value, or of their sum with some shares."""
        return 0.0

    def _summarise(
        self, by_row: Quantity, ci_prob: float, smooth: bool, floor: Any = -np.inf, shares: np.ndarray | None = None
    ) -> tuple[dict[str, np.ndarray], str]:
        """Summarise a quantity, or with `shares` its average over the rows, which are then its second axis."""
        quantity = by_row if shares is None else lambda variables: np.average(by_row(variables), 1, shares)
        if self.uncertainty.draws is None or smooth:
            columns = self.uncertainty.linearised(quantity, ci_prob, floor, self._own_variance(by_row, shares))
            return columns, f"Intervals: {100 * ci_prob:g}%, delta method{describe_reference(self.uncertainty.df)}"
        columns = self.uncertainty.sampled(quantity, ci_prob)
        return columns, f"Intervals: {100 * ci_prob:g}% equal-tailed, about the posterior median"

    def _table(self, columns: Mapping[str, np.ndarray], index: pd.Index, notes: list[str]) -> Summary:
        if self._several:
            levels = [index.to_flat_index(), self.rows.responses]
            index = pd.MultiIndex.from_product(levels, names=[index.name, "response"])
        return summary_table({name: np.ravel(values) for name, values in columns.items()}, index, notes)

    def _warn_if_simulated(self) -> None:
        if self._is_simulated:
            report(
                "approximate",
                f"Means of several responses are approximate: each averages {_MONTE_CARLO_DRAWS} draws, so it is "
                "off by about 3% of the response's sd, which the intervals do not include.",
                ApproximationWarning,
            )

    def linear(self, ci_prob: float) -> Summary:
        columns, note = self._summarise(partial(self._linear, self._covariates()), ci_prob, False)
        return self._table(columns, self.index, ["Linear predictor", note])

    def mean(self, ci_prob: float) -> Summary:
        self._warn_if_simulated()
        covariates, kind = self._covariates(), KINDS[self.kind]
        (mean,) = self._means(covariates)
        if kind.is_chance:
            columns, note = self._summarise(mean, ci_prob, self._several)
            if self.uncertainty.draws is None or self._several:
                columns |= {end: _on_logit_scale(columns["estimate"], columns[end]) for end in _ENDS}
            return self._table(columns, self.index, [kind.noun.capitalize(), note])
        lower = covariates.lower + (self.kind == "conditional" and "hurdle" in self.rows.others)
        # A log scale suits the means of counts, which are never near an upper bound unless one is set.
        floor = np.where(self.family.discrete & np.isinf(covariates.upper), lower, -np.inf)
        columns, note = self._summarise(mean, ci_prob, self._several, floor)
        columns |= {end: np.clip(columns[end], lower, covariates.upper) for end in _ENDS}
        with gathered() as findings:
            self._warn_if_far(columns["estimate"])
        return self._table(columns, self.index, [kind.noun.capitalize(), note, *as_notes(findings)])

    def _warn_if_far(self, means: np.ndarray) -> None:
        y = self.rows.y
        far = far_outside(means, y)
        if not far.any():
            return
        caution = (
            f"The prediction lies far outside all observed responses ({y.min():g} to {y.max():g}) in "
            f"{describe_rows(far)}, reaching {means[far][np.abs(means[far]).argmax()]:.3g}. Those rows are an "
            "extrapolation, or the fit does not describe them. Check their covariates and offset"
        )
        is_by_rate = isinstance(self.family, Univariate) and self.family.make.family.make is CMP
        caution += '; "cmp_mean" has means that grow less steeply.' if is_by_rate else "."
        report("extrapolation", caution)

    def draws(self, count: int, progressbar: bool) -> np.ndarray:
        density = partial(self.family.density, self._covariates())
        rows = len(self.frame)
        if self.uncertainty.draws is not None:
            densities = map(density, self.uncertainty.each_draw())
            return draw_from_each(densities, len(self.uncertainty.draws), rows, self.rng, progressbar)
        law = density(self.uncertainty.centre).law()
        warn_if_approximate(law)
        # A network without covariates has one law for all rows.
        draws = law.stream(self.rng, count * rows // law.rows)
        return as_responses(draws.reshape(count, rows, *draws.shape[2:]), self.family.discrete)

    def _slope(self, name: str) -> Contrast:
        low, high = step_ends(self.rows.frame[name], self.frame[name].to_numpy(dtype=float))
        ends = [self.rows.changed(self.frame, self.values, name, at) for at in (low, high)]
        after, before = self._means(_beyond(*ends), _beyond(*ends[::-1]))
        size = (2 * _STRETCH + 1) * (high - low)
        return name, after, before, size[:, None] if self._several else size

    def _contrasts(self, name: str) -> list[Contrast]:
        """Return a column's slope if it has one, or else the change from its first value to each other one."""
        known, designs = self.rows.frame[name], self.rows.designs
        is_factor = isinstance(known.dtype, pd.CategoricalDtype) or any(name in design.labels for design in designs)
        if not is_factor and known.dtype.kind != "b" and not known.isin([0, 1]).all():
            factors = (factor for design in designs for factor in design.factors if name in factor.columns)
            reason = next(filter(None, (why_no_slope(f, self.rows.frame, self.frame, name) for f in factors)), None)
            if reason is None:
                return [self._slope(name)]
            if known.nunique() > _MOST_LEVELS:
                raise DataError(f"{name!r} has no slope, because {reason}. Put that term in a column of its own.")
        first, *levels = known.drop_duplicates().sort_values()
        baseline = self._mean_at(name, first)
        contrasts = list[Contrast]()
        for level in levels:
            label = f"{name}: 1 - 0" if known.dtype.kind == "b" else f"{name}: {level} - {first}"
            try:
                contrasts.append((label, self._mean_at(name, level), baseline, 1.0))
            except DataError as error:
                if len(levels) == 1:
                    raise
                report("left out", f"{error} So {label!r} is left out of the marginal effects.")
        return contrasts

    def _mean_at(self, name: str, level: Any) -> Quantity:
        column = pd.Series(level, self.frame.index, self.rows.frame[name].dtype)
        return self._means(self.rows.changed(self.frame, self.values, name, column))[0]

    def marginal_effects(self, columns: str | Sequence[str] | None, ci_prob: float) -> Summary:
        known = list(dict.fromkeys(name for design in self.rows.designs for name in design.columns))
        names = chosen_columns(columns, known, "this regression")
        self._covariates()  # Rows that cannot be predicted are an error, unlike an effect that cannot be found.
        for factor in (factor for design in self.rows.designs for factor in design.factors):
            factor.check_row_by_row()
        self._warn_if_simulated()
        contrasts, weights = [], self.values.get("weights")
        for name in names:
            try:
                contrasts += self._contrasts(name)
            except DataError as error:
                if columns is not None:
                    raise
                report("left out", f"{error} So {name!r} is left out of the marginal effects.")
        if not contrasts:
            raise ValueError("The regression has no covariate with a marginal effect.")

        def effects(variables: Variables) -> np.ndarray:
            return np.array([(after(variables) - before(variables)) / size for _, after, before, size in contrasts])

        shares = np.ones(len(self.frame)) if weights is None else weights
        table, note = self._summarise(effects, ci_prob, self._several, shares=shares / shares.sum())
        notes = [
            f"Average change in the {KINDS[self.kind].noun}, per unit of a column or against its first level",
            note,
        ]
        if self.rows.weights is not None:
            counted = "equally: the new ones have no weights" if weights is None else "by their weights"
            notes.append(f"Rows count {counted}")
        return self._table(table, pd.Index([label for label, *_ in contrasts]), notes)
