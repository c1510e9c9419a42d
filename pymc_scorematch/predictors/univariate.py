"""A family of one response on one data set: a linear predictor for each parameter of its density."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import optimize, sparse, special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.counts import CountDensity, Hurdle, MeanCounts, ZeroInflated, ZeroModel
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.kernels import Recipe
from pymc_scorematch.engine.sources import Node
from pymc_scorematch.errors import ConvergenceError, DataError, UnidentifiedError, describe_rows, listing, report
from pymc_scorematch.labels import flatten
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.numerics.jacobians import Predictor
from pymc_scorematch.predictors.base import BaseFamily, SizeBias, bounds_present, least_squares, log_count
from pymc_scorematch.predictors.declaration import LINKS, Family, Guess, reciprocal
from pymc_scorematch.predictors.guesses import (
    constant_coefficients,
    plain_guess,
    scaled_guess,
    search_levels,
    spread_levels,
    thinned,
)
from pymc_scorematch.predictors.priors import Prior, coefficient_prior, single_prior
from pymc_scorematch.symbolic.program import Program

_CONSTRAINTS, _MOST_ROUNDS = 200, 30
# What the log of an offset must gain, in log probability for each event, to bring a warning and a refusal.
_DOUBTFUL, _HOPELESS = 1.0, 5.0
# The rows must agree on that gain by so many standard errors.
_AGREED = 2
# An offset on CMP's log lambda may well be nu times as wide as its effect on the log mean, and nu as large as this.
_LARGE_NU = 20
# The linear program's answers hold to this tolerance.
_FEASIBLE = 1e-6

ZERO_MODELS: dict[str, type[ZeroModel]] = {"zero_inflation": ZeroInflated, "hurdle": Hurdle}
_SEARCH_ROWS = 400


def check_offset(covariates: Covariates, y: np.ndarray, is_log_mean: bool) -> None:
    """Object to an offset whose log describes the counts far better than it does, as that of an exposure would."""
    offset = covariates.offset
    if offset.min() < 0 or not np.ptp(offset):
        return
    log_shares = []
    for candidate in (offset, np.log(np.maximum(offset, offset[offset > 0].min()))):
        some, counts = thinned(replace(covariates, offset=candidate), y)
        _, fitted, _ = least_squares(some, log_count(counts))
        log_shares.append(special.log_softmax(fitted))
    gains = counts * (log_shares[1] - log_shares[0])
    if not gains.sum() > _AGREED * np.linalg.norm(gains):
        return
    message = (
        f"The offset runs from {offset.min():.3g} to {offset.max():.3g} on the log scale, and the counts follow its "
        "log far better. If it is an exposure, pass its log, as in offset=np.log(exposure)."
    )
    gain = gains.sum() / counts.sum()
    if gain > _HOPELESS * (1 if is_log_mean else _LARGE_NU):
        raise DataError(message)
    # Logs are not whole numbers.
    if gain > _DOUBTFUL or (offset == np.round(offset)).all():
        report("offset", message)


def _separation(design: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Look for coefficients that move some rows' predictors the way of their signs, and no row any other way.

    Return masks of those coefficients and rows. The linear program takes on rows only as its answers break them.
    """
    if not signs.any():
        return None
    matrix = sparse.csr_array(design)
    matrix = matrix @ sparse.diags_array(1 / np.maximum(abs(matrix).max(axis=0).toarray().ravel(), 1e-300))
    sides = sparse.vstack([matrix[signs >= 0], -matrix[signs <= 0]], format="csr")
    used = np.arange(0, sides.shape[0], -(-sides.shape[0] // max(_CONSTRAINTS, 5 * sides.shape[1])))
    for _ in range(_MOST_ROUNDS):
        direction = optimize.linprog(-(signs @ matrix), -sides[used], np.zeros(len(used)), bounds=(-1, 1)).x
        if direction is None:
            break
        margins = sides @ direction
        if margins.min() > -_FEASIBLE:
            moved = np.abs(matrix @ direction) > 1e4 * max(-margins.min(), 1e-10)
            return (np.abs(direction) > _FEASIBLE, moved) if moved.any() else None
        used = np.union1d(used, np.argsort(margins)[:_CONSTRAINTS])
    return None


def _levels_within(frame: pd.DataFrame, marked: np.ndarray) -> list[str]:
    """Name the levels of factors all of whose rows are marked."""
    found = []
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            is_whole = pd.Series(marked).groupby(column.array, observed=True).all()
            found += [f"{name} is {level!r}" for level in is_whole.index[is_whole]]
    return found


def refuse_separation(
    design: np.ndarray, signs: np.ndarray, y: np.ndarray, labels: Sequence[str], frame: pd.DataFrame
) -> None:
    """Name coefficients that can grow without limit. `signs` says which way each row would have its predictor go."""
    found = _separation(design, signs)
    if found is None:
        return
    coefficients, rows = found
    counts = y[rows]
    if not counts.any():
        cause = "every count is 0, with no positive one,"
    elif counts.min() == counts.max():
        cause = f"every count is {counts[0]:g}"
    elif counts.all():
        cause = "no count is 0"
    else:
        cause = "the covariates separate the zeros from the other responses"
    levels = _levels_within(frame, rows)
    raise UnidentifiedError(
        f"No finite estimate exists for {listing(np.array(labels)[coefficients])}: {cause} in {describe_rows(rows)}"
        f"{f', where {listing(levels)}' if levels else ''}. Take that term out of that formula, merge its levels, or "
        "drop those rows."
    ) from None


class Slot(NamedTuple):
    """The variable behind one predictor, with its dimension and its formula's key if it has coefficients.

    The predictor of a single number is that number, or its reciprocal, and `link` only gives its range.
    """

    variable: str
    link: str
    dim: str | None = None
    formula: str | None = None
    inverted: bool = False

    def parameter(self, predictor: Any) -> Any:
        if self.dim is not None:
            return LINKS[self.link].inverse(predictor)
        return reciprocal(predictor) if self.inverted else predictor

    def value(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        """Return a parameter after the first."""
        variable = variables[self.variable]
        return variable if self.dim is None else self.parameter(self.design(covariates) @ variable)

    def design(self, covariates: Covariates) -> np.ndarray:
        if self.formula is not None:
            return covariates.others[self.formula]
        return np.ones((1, 1)) if self.dim is None else covariates.x


@dataclass(frozen=True)
class Maker:
    """Makes the density from its predictors. Equal makers share their kernels."""

    family: Family
    slots: tuple[Slot, ...]
    zeros: type[ZeroModel] | None
    token: str | None

    def __call__(self, *predictors: Any, bounds: Sequence[Any] | None = None) -> BaseDensity:
        values = [as_tensor(s.parameter(p), s.variable) for s, p in zip(self.slots, predictors, strict=True)]
        density = self.family.density_of(self.token, values[: len(self.family.links)], None)
        density = density if bounds is None else density.between(*bounds)
        return density if self.zeros is None else self.zeros(density, values[-1])


def _slots_of(family: Family, formulas: Mapping[str, Any]) -> list[Slot]:
    """Return the slot of each parameter, and of any model of the zeros."""
    (_, first), *others = family.links
    slots = [Slot("beta", first, "coef")]
    for name, link in others:
        key = f"beta_{name}"
        if "dispersion" in formulas:
            slots.append(Slot("gamma", link, "dispersion_coef", "dispersion"))
        elif key in formulas:
            slots.append(Slot(key, link, f"{name}_coef", key))
        else:
            slots.append(Slot(name, link, inverted=name == family.inverted))
    slots += [Slot("delta", "identity", "zero_coef", key) for key in ZERO_MODELS if key in formulas]
    taken = ["chain", "draw", "obs", *(name for slot in slots for name in (slot.variable, slot.dim) if name)]
    twice = [name for name in taken if taken.count(name) > 1]
    if twice:
        raise ValueError(f"The regression needs the name {twice[0]!r} for itself. Rename that parameter of {family!r}.")
    return slots


def _inverse_half_normal(name: str, dims: Any, sigma: float) -> TensorVariable:
    return pm.Deterministic(name, 1 / pm.HalfNormal(f"inverse_{name}", sigma))


class SlotFamily(BaseFamily):
    """A `Family` with the formulas that `rows` holds: what `Univariate` and `General` share.

    `axes` holds any dimension of `beta` before that of its coefficients, with its labels.
    """

    def __init__(self, family: Family, rows: Rows, size_bias: SizeBias | None, axes: dict[str, list[str]]) -> None:
        self.declared, self.discrete = family, family.discrete
        self.slots = _slots_of(family, rows.others)
        # What a user's function reads may change, so its graphs are keyed to one regression.
        self._token = uuid4().hex if family.is_users else None
        dims = {slot.variable: (slot.dim,) if slot.dim else () for slot in self.slots} | {"beta": (*axes, "coef")}
        coords = {slot.dim: rows.others[slot.formula].names for slot in self.slots if slot.dim and slot.formula}
        responses = {"response": rows.responses} if rows.y.ndim == 2 else {}
        super().__init__(rows, size_bias, dims, responses | axes | coords)

    def _start_at(self, beta: np.ndarray, values: Sequence[float], rows: Rows) -> None:
        """Start from some coefficients, and from one value in all rows for each further slot."""
        start = [beta]
        for slot, value in zip(self.slots[1:], values, strict=True):
            if slot.dim is None:
                start.append(np.array([1 / value if slot.inverted else value]))
            else:
                start.append(constant_coefficients(slot.design(rows.covariates), LINKS[slot.link].forward(value)))
        self._set_box(start)

    @property
    def parameters(self) -> dict[str, Slot]:
        return dict(zip(self.declared.names[1:], self.slots[1:], strict=False))


class Univariate(SlotFamily):
    """A `Family` of one response on a box, perhaps with a model of its zeros."""

    def __init__(self, family: Family, rows: Rows, size_bias: SizeBias | None) -> None:
        super().__init__(family, rows, size_bias, {})
        zeros = ZERO_MODELS.get(self.slots[-1].formula or "")
        self.make = Maker(family, tuple(self.slots), zeros, self._token)
        self.is_regular = family.is_regular
        self._recipe = Recipe(self.make, len(self.slots), bounds_present(rows.covariates), size_bias)
        if not self.is_regular:
            family.check_row_by_row(rows.y)
        if zeros and not rows.y.any():
            raise DataError("Every count is 0, so there is nothing to fit beside the zeros. Check the response.")
        share = np.clip(np.average(rows.y == 0, weights=rows.weights), 0.02, 0.98)
        self._zero_level = [special.logit(share if zeros is Hurdle else share / 2)] if zeros else []
        informative = self._informative(rows)
        guess = family.guess(*thinned(*informative)) if family.guess else plain_guess(family, *informative)
        self._start_from(guess, rows)

    def _informative(self, rows: Rows) -> tuple[Covariates, np.ndarray]:
        """Return the rows from which to guess the parameters of the base density."""
        covariates, y = rows.repeated()
        return (covariates.take(y > 0), y[y > 0]) if self.make.zeros else (covariates, y)

    def _start_from(self, guess: Guess, rows: Rows) -> None:
        self._guess = guess
        self._start_at(guess.beta, [*(level.value for level in guess.others), *self._zero_level], rows)
        for slot in self.slots:
            if slot.dim is None:
                index = self._indices[slot.variable]
                self.lower[index], self.upper[index] = LINKS[slot.link].range

    def prepare(self, rows: Rows, loss: Loss) -> None:
        """Search for a start if the family has no guess, since its first parameter need not be like a mean."""
        family = self.declared
        if family.guess is not None:
            return
        covariates, y = self._informative(rows)
        few, few_y = thinned(covariates, y, _SEARCH_ROWS)
        symbols = [pt.dvector() for _ in family.links]
        links = [link for _, link in family.links]
        density = family.density([LINKS[link].inverse(symbol) for link, symbol in zip(links, symbols, strict=True)])
        density = density.between(np.maximum(few.lower, 1) if self.make.zeros else few.lower, few.upper)
        beta, levels = self._guess.beta, None
        if not self.discrete:
            response = pt.dvector()
            logp = Program([[response, *symbols]], [density.logp(response)])
            levels = spread_levels(logp, links, few.x @ beta + few.offset, few_y)
        if levels is None:
            rho = loss.pointwise(self.size_bias(density) if self.size_bias else density, pt.constant(few_y))
            beta, levels = search_levels(Program([symbols], [rho]), links, few, beta)
        values = [float(LINKS[link].inverse(level)) for link, level in zip(links[1:], levels[1:], strict=True)]
        beta = beta + constant_coefficients(covariates.x, levels[0])
        self._start_from(scaled_guess(family, covariates, y, beta, values), rows)

    def check_estimable(self, rows: Rows, use_prior: bool) -> None:
        if not self.declared.is_users and isinstance(self.declared.prototype, CountDensity):
            check_offset(rows.covariates, rows.y, is_log_mean=isinstance(self.declared.prototype, MeanCounts))
        y = self._informative(rows)[1] if self.make.zeros is Hurdle else rows.y
        if not use_prior and len(self.declared.links) > 1 and len(y) > len(self.start) and y.min() == y.max():
            raise ConvergenceError(
                f"No finite estimate was found for {listing(self.labels)}: the response is constant, at {y[0]:g}"
                f"{' beside its zeros' * (len(y) < len(rows.y))}, so it has no spread to fit. Check the data."
            )
        if self.make.zeros and rows.y.all():
            raise ConvergenceError(
                f"No count is 0, so delta has no finite estimate. Leave out {self.slots[-1].formula}=; and if a 0 "
                "could not have been recorded, pass lower=1."
            )
        # A search with effects would take long to find this out.
        if rows.groups and not use_prior:
            self.explain_failure(rows)

    def explain_failure(self, rows: Rows) -> None:
        """Name a covariate that sets apart rows whose counts are all on a bound, in any of the formulas."""
        y, covariates = rows.y, rows.covariates
        on_bound = 1.0 * (y == covariates.upper) - (y == covariates.lower)
        for slot in self.slots:
            is_zero_model = slot.formula in ZERO_MODELS
            if slot.dim is None or not self.discrete or (self.declared.is_users and not is_zero_model):
                continue
            design, labels = slot.design(covariates), self.layout.labels([slot.variable])
            frame = rows.frame[(rows.others[slot.formula] if slot.formula else rows.location).columns]
            refuse_separation(design, np.where(y == 0, 1.0, -1.0) if is_zero_model else on_bound, y, labels, frame)
            if self.make.zeros is Hurdle and slot.formula is None:
                # The least count behind a hurdle is 1, and the zeros have no say.
                positive = (y > 0)[:, None]
                refuse_separation(design * positive, -1.0 * (y == 1), y, labels, frame)

    @property
    def coordinates(self) -> list[str]:
        return [f"inverse_{slot.variable}" if slot.inverted else slot.variable for slot in self.slots]

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        values = super().variables(theta)
        return values | {s.variable: np.asarray(reciprocal(values[s.variable])) for s in self.slots if s.inverted}

    def theta_of(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        return super().theta_of(
            {**variables, **{s.variable: 1 / variables[s.variable] for s in self.slots if s.inverted}}
        )

    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        """An infinite variable has no standard error."""
        pushed = {}
        for slot, index in zip(self.slots, self._indices.values(), strict=True):
            slope = -1 / (theta[index[0]] ** 2 or np.nan) if slot.inverted else 1
            pushed[slot.variable] = slope * directions[index]
        return pushed

    def reported(self, theta: np.ndarray) -> np.ndarray:
        return flatten(self.variables(theta), self.free)

    def advice(self, indices: np.ndarray, on_edge: bool) -> str | None:
        if on_edge:
            return self.declared.prototype.edge_advice or "Consider a family with a wider range."
        slots = [slot for slot in self.slots if np.isin(self._indices[slot.variable], indices).any()]
        if slots[0].formula == "zero_inflation":
            return (
                "The counts need no extra zeros, in all rows or in some, so their chance goes to 0; or some rows are "
                "all zeros. Simplify zero_inflation or leave it out, or use hurdle, which also allows too few zeros."
            )
        if self.make.zeros is Hurdle and any(slot.inverted for slot in slots):
            return self.declared.hurdle_advice
        if slots[0].formula and slots[0].formula not in ZERO_MODELS and self.declared.prototype.edge_advice:
            return (
                "In some rows the dispersion is on the edge of its range, which a formula for its log cannot reach. "
                f"Merge that level with another, or leave out the formula. {self.declared.prototype.edge_advice}"
            )
        return None

    def predictors(self, variables: Mapping[str, Any], covariates: Covariates) -> list[Any]:
        """Return the arguments of `make`. The first is the main formula's linear predictor."""
        found = [self.linear(variables, covariates)]
        for slot in self.slots[1:]:
            value = variables[slot.variable]
            found.append(slot.parameter(value) if slot.dim is None else slot.design(covariates) @ value)
        return found

    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        return self.make(*self.predictors(variables, covariates), bounds=(lower, upper))

    def trial_density(self, covariates: Covariates) -> BaseDensity:
        """Leave the predictors free to move about the start, whose round values may hide a pole or a moving bound."""
        if self.is_regular:
            return super().trial_density(covariates)
        predictors = self.predictors(self.variables(self.start), covariates)
        moved = [as_tensor(value, "a predictor") + (pt.dscalar() - 1) for value in predictors]
        density = self.make(*moved, bounds=covariates.bounds())
        return density if self.size_bias is None else self.size_bias(density)

    def _whole_guess(self, rows: Rows) -> Guess:
        """Return the guess from all the rows, which scales the priors."""
        guess = self.declared.guess
        return guess(*self._informative(rows)) if guess else self._guess

    def effect_scale(self, rows: Rows) -> float:
        return self._whole_guess(rows).scale / 2.5

    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        guess, (covariates, _) = self._whole_guess(rows), rows.repeated()
        priors = {"beta": coefficient_prior(covariates.x, guess.scale, guess.level, guess.centre)}
        for slot, (value, scale) in zip(self.slots[1:], guess.others, strict=False):
            if slot.dim is not None:
                spread = scale if slot.link == "identity" else 1.5
                prior = coefficient_prior(slot.design(covariates), spread, 0.0, LINKS[slot.link].forward(value))
            elif slot.inverted:
                prior = partial(_inverse_half_normal, sigma=scale)
            else:
                prior = single_prior(slot.link, value, scale)
            priors[slot.variable] = prior
        for level in self._zero_level:
            priors["delta"] = coefficient_prior(self.slots[-1].design(covariates), 1.5, 0.0, level)
        return priors

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        first = Predictor(covariates.x, self._indices["beta"], covariates.offset)
        others = [Predictor(slot.design(covariates), self._indices[slot.variable]) for slot in self.slots[1:]]
        return [Node(self._recipe, y, covariates.lower, covariates.upper, [first, *others])]
