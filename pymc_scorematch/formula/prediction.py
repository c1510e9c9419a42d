"""Means, linear predictors, draws and marginal effects of a regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from pymc_scorematch.checks.reliability import far_outside
from pymc_scorematch.densities.base import warn_if_approximate
from pymc_scorematch.densities.counts import LARGEST_LOG_MEAN, Hurdle, MeanCounts
from pymc_scorematch.design.factors import step_ends, why_no_slope
from pymc_scorematch.design.rows import Covariates, Rows, chosen_columns
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.kernels import Recipe, kernel
from pymc_scorematch.errors import (
    ApproximationWarning,
    DataError,
    as_notes,
    check_choice,
    describe_rows,
    gathered,
    report,
)
from pymc_scorematch.families.cmp import CMP
from pymc_scorematch.laws.curved import within_half_a_turn
from pymc_scorematch.losses.zeros import LikelihoodLoss
from pymc_scorematch.posterior.predictive import as_responses, draw_from_each
from pymc_scorematch.posterior.uncertainty import Columns, Quantity, Uncertainty, Variables
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.predictors.declaration import LINKS
from pymc_scorematch.predictors.fields import FieldFamily
from pymc_scorematch.predictors.univariate import Maker, Univariate

MONTE_CARLO_DRAWS = 1000
MOST_LEVELS = 20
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
    is_plain = isinstance(family, Univariate) and family.size_bias is None
    if is_plain and family.declared.prototype.has_normaliser and not covariates.lower.any():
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
    make, predictors = family.make, family.predictors(variables, covariates)
    is_whole = family.size_bias is None and np.isinf(covariates.upper).all() and not covariates.lower.any()
    if is_whole and not make.family.is_users and isinstance(make.family.prototype, MeanCounts):
        # Zeros add nothing to the mean, so cutting them off only divides it by the share of the rest.
        base = replace(make, slots=make.slots[:-1], zeros=None)
        rest = -np.expm1(_log_chance_of_zero(base, predictors[:-1], covariates.upper)) if make.zeros is Hurdle else 1
        if np.all(rest > 0) and np.abs(predictors[0]).max() < LARGEST_LOG_MEAN:
            return np.exp(predictors[0]) / rest
    if make.zeros is None:
        return family.density(covariates, variables).mean()
    counts = make(*predictors, bounds=covariates.bounds()).counts
    return (counts if family.size_bias is None else family.size_bias(counts)).mean()


def _mean(family: BaseFamily, covariates: Covariates, variables: Variables) -> np.ndarray:
    if family.is_angle_valued:
        return family.density(covariates, variables).resultant()
    if not isinstance(family, Univariate) or family.size_bias is not None:
        return family.density(covariates, variables).mean()
    share = special.expit(-family.predictors(variables, covariates)[-1]) if family.make.zeros else 1
    return share * _conditional(family, covariates, variables)


class Kind(NamedTuple):
    """What a table calls an expectation, how each row's is found, and whether it is a probability."""

    noun: str
    of_rows: Callable[[BaseFamily, Covariates, Variables], np.ndarray]
    is_chance: bool = False


KINDS = {
    "mean": Kind("mean response", _mean),
    "direction": Kind("mean direction", _mean),
    "linear": Kind("linear predictor", lambda family, covariates, variables: family.linear(variables, covariates)),
    "zero": Kind("probability of a zero", _zero, True),
    "extra_zero": Kind("probability of a zero from the zero model", _extra_zero, True),
    "conditional": Kind("mean of the counts that the zero model leaves", _conditional),
}


def kind_of(kind: str, family: BaseFamily) -> Kind:
    """Return an expectation or a parameter by its name, or refuse one that a family does not have."""
    check_choice("kind", kind, [*KINDS, *family.parameters])
    if kind not in KINDS:
        slot = family.parameters[kind]
        return Kind(kind, lambda family, covariates, variables: slot.value(variables, covariates), slot.link == "logit")
    if kind not in ("mean", "direction", "linear") and not family.discrete:
        raise ValueError(f'kind="{kind}" is for counts, and this response is continuous. Use kind="mean".')
    has_zero_model = isinstance(family, Univariate) and family.make.zeros is not None
    if (kind == "extra_zero" and not has_zero_model) or (kind == "conditional" and not isinstance(family, Univariate)):
        raise ValueError(
            f'kind="{kind}" needs zero_inflation= or hurdle=, and this regression has neither. kind="zero" gives the '
            "probability of any zero."
        )
    return KINDS["direction" if kind == "mean" and family.is_angle_valued else kind]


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


def _change(contrast: Contrast, variables: Variables) -> np.ndarray:
    _, after, before, size = contrast
    later, earlier = after(variables), before(variables)
    return (np.angle(later / earlier) if np.iscomplexobj(later) else later - earlier) / size


def _on_logit_scale(chance: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Turn an end of a symmetric interval into that of one which is symmetric in the logit."""
    chance = np.clip(chance, 0, 1)
    return special.expit(special.logit(chance) + (end - chance) / np.maximum(chance * (1 - chance), 1e-100))


@dataclass(frozen=True)
class Predictions:
    """Some rows, to be predicted under the uncertainty of one result.

    A "mean" here is the expectation `kind`. One that has no closed form averages so many `simulations`.
    """

    family: BaseFamily
    rows: Rows
    frame: pd.DataFrame
    values: Mapping[str, np.ndarray]
    index: pd.Index
    uncertainty: Uncertainty
    rng: np.random.Generator
    kind: str = field(default="mean", kw_only=True)
    simulations: int = field(default=MONTE_CARLO_DRAWS, kw_only=True)

    def __post_init__(self) -> None:
        is_unit = self.several and np.allclose(np.linalg.norm(self.rows.y, axis=1), 1, atol=0.02)
        if self.expectation is KINDS["direction"] and not (self.family.is_angle_valued or is_unit):
            raise ValueError('kind="direction" is for angles, and for vectors of length 1. Use kind="mean".')

    @cached_property
    def expectation(self) -> Kind:
        return kind_of(self.kind, self.family)

    @property
    def several(self) -> bool:
        """Whether each row has several values, as it has responses. A parameter has one."""
        return len(self.rows.responses) > 1 and self.kind in KINDS

    @property
    def are_angles(self) -> bool:
        """Whether the values are angles. Each row's mean is then that of exp(i y), so that rows can be averaged."""
        return self.family.is_angle_valued and self.expectation is KINDS["direction"]

    def _finished(self, mean: Quantity) -> Quantity:
        """Turn a mean into its direction, if that is wanted. An angle goes on from its estimate without a break."""
        if self.expectation is not KINDS["direction"]:
            return mean
        if not self.are_angles:
            return lambda variables: (vectors := mean(variables)) / np.linalg.norm(vectors, axis=-1, keepdims=True)
        # Data between 0 and 2 pi get estimates in that turn.
        centre = within_half_a_turn(np.angle(mean(self.uncertainty.centre)), np.pi * (self.rows.y.max() > np.pi))
        return lambda variables: within_half_a_turn(np.angle(mean(variables)), centre)

    @property
    def _is_joint(self) -> bool:
        """Whether a mean needs the joint law of several responses, which is too costly to find for each draw."""
        return self.several and self.kind != "linear"

    @property
    def _is_simulated(self) -> bool:
        return self._is_joint and not (self.family.enumerable and self.kind != "zero")

    @property
    def summarised(self) -> Uncertainty:
        """The uncertainty that is carried through the means."""
        return self.uncertainty.as_normal() if self._is_joint else self.uncertainty

    @cached_property
    def _covariates(self) -> Covariates:
        return self.rows.assemble(self.frame, self.values)

    @property
    def _shares(self) -> np.ndarray:
        weights = self.values.get("weights", np.ones(len(self.frame)))
        return weights / weights.sum()

    def at(self, settings: Mapping[str, Any]) -> Self:
        """Return the same rows with some columns set to one value each."""
        if not settings:
            return self
        columns = {name: self.rows.set_to(self.frame, name, value) for name, value in settings.items()}
        frame, values = self.rows.changed(self.frame, self.values, columns)
        return replace(self, frame=frame, values=values)

    def _changed(self, name: str, column: Any) -> Covariates:
        return self.rows.assemble(*self.rows.changed(self.frame, self.values, {name: column}))

    def _means(self, *sets: Covariates) -> list[Quantity]:
        """Return the mean response as a function of the variables, for each set of covariates."""
        if not self._is_joint:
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
            raise ValueError('Several angles have no mean here. Predict kind="linear" or kind="draws".')
        draws = anchor.law().stream(self.rng, self.simulations)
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
        shape = (len(covariates.x), *self.rows.y.shape[1:][: self.several])
        return np.broadcast_to(self.expectation.of_rows(self.family, covariates, variables), shape)

    def _own_slopes(self, by_row: Quantity) -> np.ndarray | float:
        """Return how far each row's value moves with one of the own sds of a fit's group effects."""
        return 0.0

    def _own_root(self, by_row: Quantity) -> np.ndarray:
        """Return a root of what those add to the variance of the rows' average, with a line for each response."""
        return np.zeros((len(self.rows.responses) if self.several else 1, 0))

    def average(self, by_row: Quantity | None = None) -> tuple[Quantity, np.ndarray]:
        """Return the average over the rows of their means, or of another quantity, and its `_own_root`."""
        chosen, shares = by_row or self._means(self._covariates)[0], self._shares

        def average(variables: Variables) -> np.ndarray:
            return shares @ chosen(variables)

        return average if by_row else self._finished(average), self._own_root(chosen)

    def outer_bounds(self) -> np.ndarray:
        """Return the lowest and the highest value that any row's response can take, for each response."""
        bounds = self._covariates.lower.min(axis=0), self._covariates.upper.max(axis=0)
        return np.array([np.broadcast_to(bound, len(self.rows.responses)) for bound in bounds])

    def bounded(
        self, uncertainty: Uncertainty, mean: Quantity, ci_prob: float, lower: Any, upper: Any, extra: Any = 0.0
    ) -> Columns:
        """Summarise means by intervals that stay within their range, given the bounds of the response."""
        if self.kind not in KINDS and not self.expectation.is_chance:
            return uncertainty.columns(mean, ci_prob, LINKS[self.family.parameters[self.kind].link].range[0], extra)
        if self.kind == "linear" or self.expectation.is_chance:
            columns = uncertainty.columns(mean, ci_prob, extra=extra)
            if self.kind == "linear" or uncertainty.draws is not None:
                return columns
            return columns | {end: _on_logit_scale(columns["estimate"], columns[end]) for end in _ENDS}
        lower = lower + (self.kind == "conditional" and "hurdle" in self.rows.others)
        # A log scale suits the means of counts, which are never near an upper bound unless one is set.
        floor = np.where(self.family.discrete & np.isinf(upper), lower, -np.inf)
        columns = uncertainty.columns(mean, ci_prob, floor, extra)
        return columns | {end: np.clip(columns[end], lower, upper) for end in _ENDS}

    def table(self, columns: Columns, index: pd.Index, notes: list[str]) -> Summary:
        if isinstance(self.family, FieldFamily):
            notes = [notes[0], "Each site is given its neighbours' observed responses", *notes[1:]]
        if self.several:
            entries = index.to_frame().to_numpy(dtype=object)
            rows = [(*entry, response) for entry in entries for response in self.rows.responses]
            index = pd.MultiIndex.from_tuples(rows, names=[*index.names, "response"])
        return summary_table({name: np.ravel(values) for name, values in columns.items()}, index, notes)

    def warn_if_simulated(self) -> None:
        if self._is_simulated:
            report(
                "approximate",
                f"Means of several responses are approximate: each averages {self.simulations} draws, so it is off by "
                f"about {100 / np.sqrt(self.simulations):.1g}% of the response's sd, which the intervals do not "
                "include. A larger draws= makes that less.",
                ApproximationWarning,
            )

    def weight_notes(self) -> list[str]:
        """Say how an average counts weighted rows."""
        counted = "by their weights" if "weights" in self.values else "equally: the new ones have no weights"
        return [] if self.rows.weights is None else [f"Rows count {counted}"]

    def mean(self, ci_prob: float) -> Summary:
        self.warn_if_simulated()
        covariates, uncertainty = self._covariates, self.summarised
        mean = self._finished(*self._means(covariates))
        own_variance = self._own_slopes(mean) ** 2
        columns = self.bounded(uncertainty, mean, ci_prob, covariates.lower, covariates.upper, own_variance)
        notes = [self.expectation.noun.capitalize(), *uncertainty.describe(ci_prob)]
        index = self.index.to_flat_index() if self.several else self.index
        return self.table(columns, index, notes + self.far_notes(columns["estimate"]))

    def far_notes(self, means: np.ndarray) -> list[str]:
        """Report means that lie far outside the responses, and return that as a table's note."""
        y = self.rows.y
        if self.expectation not in (KINDS["mean"], KINDS["conditional"]) or not (far := far_outside(means, y)).any():
            return []
        caution = (
            f"The prediction lies far outside all observed responses ({y.min():g} to {y.max():g}) in "
            f"{describe_rows(far)}, reaching {means[far][np.abs(means[far]).argmax()]:.3g}. Those rows are an "
            "extrapolation, or the fit does not describe them. Check their covariates and offset"
        )
        is_by_rate = isinstance(self.family, Univariate) and self.family.declared.make is CMP
        caution += '; "cmp_mean" has means that grow less steeply.' if is_by_rate else "."
        with gathered() as findings:
            report("extrapolation", caution)
        return as_notes(findings)

    def draws(self, count: int, progressbar: bool) -> np.ndarray:
        density = partial(self.family.density, self._covariates)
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
        ends = [self._changed(name, at) for at in (low, high)]
        after, before = map(self._by_row, self._means(_beyond(*ends), _beyond(*ends[::-1])))
        size = (2 * _STRETCH + 1) * (high - low)
        return name, after, before, size[:, None] if self.several else size

    def _contrasts(self, name: str) -> list[Contrast]:
        """Return a column's slope if it has one, or else the change from its first value to each other one."""
        known, designs = self.rows.frame[name], self.rows.designs
        if not self.rows.holds_labels(name) and known.dtype.kind != "b" and not known.isin([0, 1]).all():
            factors = (factor for design in designs for factor in design.factors if name in factor.columns)
            reason = next(filter(None, (why_no_slope(f, self.rows.frame, self.frame, name) for f in factors)), None)
            if reason is None:
                return [self._slope(name)]
            if known.nunique() > MOST_LEVELS:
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
        return self._by_row(*self._means(self._changed(name, column)))

    def _by_row(self, mean: Quantity) -> Quantity:
        """Angles are left as they are, since `_change` finds the turn between two."""
        return mean if self.are_angles else self._finished(mean)

    def marginal_effects(self, columns: str | Sequence[str] | None, ci_prob: float) -> Summary:
        names = chosen_columns(columns, self.rows.covariate_names, "this regression")
        # Rows that cannot be predicted are an error, unlike an effect that cannot be found.
        self.rows.assemble(self.frame, self.values)
        for factor in (factor for design in self.rows.designs for factor in design.factors):
            factor.check_row_by_row()
        self.warn_if_simulated()
        contrasts = []
        for name in names:
            try:
                contrasts += self._contrasts(name)
            except DataError as error:
                if columns is not None:
                    raise
                report("left out", f"{error} So {name!r} is left out of the marginal effects.")
        if not contrasts:
            raise ValueError("The regression has no covariate with a marginal effect.")
        averages, own = zip(*(self.average(partial(_change, contrast)) for contrast in contrasts), strict=True)
        effects = self.summarised.carried(lambda at: np.array([each(at) for each in averages]), np.vstack(own))
        notes = [
            f"Average change in the {self.expectation.noun}, per unit of a column or against its first level",
            *effects.describe(ci_prob),
            *self.weight_notes(),
        ]
        return self.table(effects.columns(np.asarray, ci_prob), pd.Index([label for label, *_ in contrasts]), notes)
