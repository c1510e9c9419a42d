"""Try a density out before there is a fit: its shapes, its assumptions, and what a choice of loss needs."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import check_finite
from pymc_scorematch.compat import ParameterValueError
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError, describe_rows, report
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.continuous import ContinuousLoss
from pymc_scorematch.losses.moves import MovesLoss
from pymc_scorematch.numerics.matrices import ROUNDING
from pymc_scorematch.supports.box import Box
from pymc_scorematch.supports.shapes import Circle
from pymc_scorematch.symbolic.derivatives import own_derivative
from pymc_scorematch.symbolic.program import Program
from pymc_scorematch.symbolic.structure import dependents, shared_inputs, unknowns
from pymc_scorematch.symbolic.tracing import Probe, is_probeable, response_placeholder

_COMPARISONS = (scalar.LT, scalar.LE, scalar.GT, scalar.GE, type(scalar.maximum), type(scalar.minimum))
_ROUGH = (*_COMPARISONS, scalar.Abs, scalar.Sign, scalar.Clip, scalar.Pow, scalar.Sqrt)
_DISTANCES = 4.0 ** np.arange(-3, 11)
# A change is a jump, or a pole, if it keeps this share of its size when its bracket is a thousand times narrower.
_KEPT = 0.5
# A log density that ends beyond this size has overflowed.
_OVERFLOWING = 300
# A weight vanishes at a bound if it is under this share of its largest value.
_VANISHING = 1e-8


def _jumps(function: Callable[[np.ndarray], np.ndarray], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Mark the rows with a jump, which keeps its size as its bracket widens. A smooth change grows."""
    gap = right - left
    with np.errstate(invalid="ignore"):
        middle = function(left)
        near, far = (abs(function(right + k * gap) - middle) + abs(function(left - k * gap) - middle) for k in (1, 1e3))
        return ((near > _KEPT * far) & (near > ROUNDING * np.abs(middle))).reshape(len(left), -1).any(axis=1)


def _moved(places: np.ndarray, others: np.ndarray) -> bool:
    return places.shape != others.shape or not np.allclose(places, others, rtol=1e-6)


def has_moving_kink(density: BaseDensity, y: np.ndarray) -> bool:
    """Say whether logp takes an absolute value, a root or a branch of something that reads both y and a parameter."""
    dimension = y.shape[1] if y.ndim == 2 else None
    symbol = response_placeholder(dimension)
    graph = density.bind(dimension).logp(symbol)
    parameters = [variable for variable in unknowns([graph]) if variable is not symbol]
    both = set(dependents([graph], [symbol])) & set(dependents([graph], parameters))
    for variable in both:
        operation = getattr(variable.owner.op, "scalar_op", None)
        # A power of y alone is smooth in its exponent.
        if isinstance(operation, _ROUGH) and (
            not isinstance(operation, scalar.Pow) or variable.owner.inputs[0] in both
        ):
            return True
    return False


class Inspection:
    """A density on a box, with numeric parameters, examined along each coordinate of an observed response."""

    def __init__(self, density: BaseDensity, y: np.ndarray) -> None:
        self._density, self._y = density, y
        self._symbol = response_placeholder(y.shape[1] if y.ndim == 2 else None)
        self._graph = density.logp(self._symbol)
        self._logp = self._function(self._graph)
        self._lower, self._upper = density.box.limits(y.shape)
        spread = y.std(axis=0)
        self._spread = np.where(spread > 0, spread, 1.0)

    def _function(self, output: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
        program = Program([[self._symbol]], [output])
        return lambda y: program(y)[0]

    def _coordinates(self) -> list[np.ndarray]:
        return [np.array(True)] if self._y.ndim == 1 else list(np.eye(self._y.shape[1], dtype=bool))

    def _lines(self) -> Iterator[np.ndarray]:
        """Yield, for each coordinate, copies of y in which it sweeps the inside of the support."""
        box = self._density.box
        margin = 0 if box.discrete else 1e-7 * np.minimum(self._spread, self._upper - self._lower)
        offsets = [*-_DISTANCES[::-1], 0, *_DISTANCES]
        line = box.clip(np.array([self._y + offset * self._spread for offset in offsets]), margin)
        for chosen in self._coordinates():
            yield np.where(chosen, line, line[len(_DISTANCES)])

    def _crossings(
        self, side: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the rows in which `side` changes along a coordinate, and close points on both sides of it."""

        def differs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (a != b).reshape(len(self._y), -1).any(axis=1)

        for line in self._lines():
            sides = [side(y) for y in line]
            if sides[0].shape[:1] != self._y.shape[:1]:
                return
            changed = np.array([differs(sides[0], other) for other in sides])
            if not changed.any():
                continue
            after = changed.argmax(axis=0)
            left, right = line[[np.maximum(after - 1, 0), after], np.arange(len(self._y))]
            for _ in range(40):
                middle = np.floor((left + right) / 2) if self._density.support.discrete else (left + right) / 2
                beyond = differs(sides[0], side(middle)).reshape(-1, *[1] * (self._y.ndim - 1))
                left, right = np.where(beyond, left, middle), np.where(beyond, middle, right)
            yield changed.any(axis=0), left, right

    def edges(self) -> np.ndarray:
        """Return where the log density ends inside the support: by a branch, or by becoming undefined.

        Overflow and underflow do not count. They take no branch, and give an infinity or come far out.
        """
        found = []
        for rows, left, right in self._crossings(lambda y: np.isfinite(self._logp(y))):
            before, after = self._logp(left), self._logp(right)
            ends = (np.isnan(before) | np.isnan(after)) & (np.fmin(np.abs(before), np.abs(after)) < _OVERFLOWING)
            for switch in map(self._function, self._switches()):
                flipped = switch(left) != switch(right)
                ends |= flipped.reshape(len(rows), -1).any(axis=1) if flipped.shape[:1] == rows.shape else flipped.any()
            found.append(left[rows & ends].ravel())
        return np.concatenate([np.empty(0), *found])

    def _switches(self) -> Iterator[TensorVariable]:
        """Yield what changes sign where the graph changes branch."""
        for variable in dependents([self._graph], [self._symbol])[1:]:
            operation, inputs = getattr(variable.owner.op, "scalar_op", None), variable.owner.inputs
            if isinstance(operation, scalar.Abs | scalar.Sign):
                yield inputs[0] > 0
            elif isinstance(operation, (*_COMPARISONS, scalar.Clip)):
                yield from (inputs[0] > other for other in inputs[1:])
            elif isinstance(operation, scalar.Floor | scalar.Ceil | scalar.RoundHalfToEven):
                yield variable

    def breaks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return where the log density jumps, where its score does, and where one of the next two derivatives does."""
        switches = list(self._switches())
        if not switches:
            return np.empty(0), np.empty(0), np.empty(0)
        first, second = self._density.score(self._symbol)
        orders = [self._logp, *map(self._function, (first, second, own_derivative(second, self._symbol)))]
        found = [[np.empty(0)] for _ in orders]
        for switch in switches:
            for rows, left, right in self._crossings(self._function(switch)):
                for places, function in zip(found, orders, strict=True):
                    places.append(left[rows & _jumps(function, left, right)].ravel())
        return np.concatenate(found[0]), np.concatenate(found[1]), np.concatenate(found[2] + found[3])

    def _near_bounds(self, distance: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for bound, side in ((self._lower, 1), (self._upper, -1)):
            for chosen in self._coordinates():
                moved = chosen & np.isfinite(bound)
                if moved.any():
                    yield moved, np.where(moved, bound + side * distance * self._spread, self._y)

    def has_pole(self) -> bool:
        """Say whether the score grows without limit toward a bound."""
        score = self._function(self._density.score(self._symbol)[0])
        approach = zip(*(self._near_bounds(distance) for distance in (1e-3, 1e-6, 1e-9)), strict=True)
        for (moved, far), (_, near), (_, nearest) in approach:
            with np.errstate(invalid="ignore"):
                earlier, later = np.abs(score(near) - score(far)), np.abs(score(nearest) - score(near))
                if not (later <= _KEPT * earlier + ROUNDING * np.abs(score(far)))[moved].all():
                    return True
        return False

    def check_weight(self, loss: ContinuousLoss) -> None:
        """Refuse a user's weight that is negative, or that does not vanish at the bounds."""
        weight = self._function(loss.weight_at(self._symbol, self._density.support))
        h = weight(self._y)
        if h.shape != self._y.shape or not (h >= 0).all():
            raise ValueError("The loss's weight must return a finite h >= 0 in the shape of y.")
        for moved, y in self._near_bounds(0.0):
            bad = moved & (weight(y) > _VANISHING * h.max(axis=0))
            if bad.any():
                raise ValueError(
                    f"The loss's weight does not vanish at the bound in {describe_rows(bad)}, so the estimate would "
                    "be biased. Multiply it by the distance to the bound."
                )


def _check_rows_apart(density: BaseDensity, y: np.ndarray) -> None:
    """Refuse a log density in which one row reads another's response."""
    logp = density.numeric_logp(y.shape[1] if y.ndim == 2 else None)
    before = logp(y)
    if before.shape != y.shape[:1]:
        raise DataError(f"logp has shape {before.shape} for {len(y)} rows. It must return one value per row.")
    nearby = density.support.nearby(y)
    for kept in (np.arange(len(y)) % 2 == 0, *(np.random.default_rng(0).random((3, len(y))) < 0.5)):
        after = logp(np.where(kept.reshape(-1, *[1] * (y.ndim - 1)), y, nearby))
        if not np.allclose(before[kept], after[kept], rtol=1e-10, atol=0, equal_nan=True):
            raise ValueError(
                "logp mixes rows: changing y in some rows changes the log density of others, as y - y.mean() "
                "does. Rows must be independent. Compute such summaries from the data and pass them in."
            )


def _check_turn(density: BaseDensity, y: np.ndarray) -> None:
    """Warn of a density on the circle that does not join up, and of a periodic one on the line."""
    logp = density.numeric_logp(y.shape[1] if y.ndim == 2 else None)
    support = density.support
    for chosen in np.eye(y[0].size, dtype=bool):
        if isinstance(support, Circle):
            first, last = (logp(np.where(chosen, end, y)) for end in (-np.pi, np.pi))
            if not np.allclose(first, last, rtol=1e-6, atol=1e-4, equal_nan=True):
                report(
                    "other support",
                    "logp differs between -pi and pi, which are one angle. Write it in sines and cosines of y.",
                )
                return
        elif isinstance(support, Box) and not support.discrete and support.diameter > 7:
            here, turned, between = (logp(y + chosen * shift) for shift in (0, 2 * np.pi, 1))
            if np.allclose(here, turned, rtol=1e-9, atol=1e-9) and not np.allclose(here, between):
                report(
                    "other support",
                    f"logp repeats every 2 pi, as it does for angles. Use the support Circle(), not {support!r}.",
                )
                return


def _check_assumptions(first: BaseDensity, second: BaseDensity, y: np.ndarray, on_moves: bool) -> None:
    """Check a density, given at two sets of parameter values."""
    try:
        _check_rows_apart(first, y)
        _check_turn(first, y)
        if not isinstance(first.support, Box):
            return
        inspection = Inspection(first, y)
        edges = inspection.edges()
        others = Inspection(second, y).edges() if edges.size else edges
    except ParameterValueError:
        # The trial values break a PyMC distribution's own constraint, which says nothing of the model.
        return
    if _moved(edges, others):
        raise ValueError(
            "The support of logp moves with a parameter: where it stops being finite depends on the parameters. "
            "Score matching cannot estimate a bound. Fix the bound, and state it in support=."
        )
    if first.support.discrete:
        return
    if edges.size:
        raise ValueError(
            f"logp stops being finite near y = {round(edges[0], 5) + 0:g}, inside the support {first.support!r}. "
            "State the support on which the density is positive."
        )
    jumps, kinks, joins = inspection.breaks()
    if on_moves:
        if jumps.size and _moved(jumps, Inspection(second, y).breaks()[0]):
            raise ValueError(
                "logp has a jump in y at a point that moves with a parameter. No gradient shows where that point "
                "is, so the estimate would be wrong. Fix the point, or make logp continuous there."
            )
        return
    if jumps.size or kinks.size:
        raise ValueError(
            "logp has a kink or a jump in y, as abs(y - mu) has. The loss uses the second derivative in y and "
            'would miss it, giving a wrong estimate. Use loss="moves", which takes no derivative in y.'
        )
    if joins.size and _moved(joins, Inspection(second, y).breaks()[2]):
        report(
            "kink",
            "The score of logp is not smooth at a point that moves with a parameter, as in Huber's density. The "
            "loss is then not smooth in that parameter, so the fit may fail and its standard errors may be wrong. "
            'Use loss="moves", which takes no derivative in y.',
        )


def check_parameters(density: BaseDensity, values: Sequence[np.ndarray], y: np.ndarray) -> None:
    """Refuse values of a built-in density's parameters that do not line up with the rows of y."""
    for (name, axes), value in zip(density.signature.items(), values, strict=False):
        wanted = y.shape + y.shape[-1:] * axes
        sizes = zip(value.shape[::-1], wanted[::-1], strict=False)
        if value.ndim > len(wanted) or any(size not in (1, full) for size, full in sizes):
            raise DataError(
                f"{name} has shape {value.shape}, which does not fit a response of shape {y.shape}. Give one value "
                "or one for each row, flatten an (n, 1) column, and change all data together in pm.set_data. "
                "To predict another number of rows, hold the response in pm.Data too, and give it that length."
            )
        if value.shape[:1] == y.shape[:1]:
            check_finite(np.where(np.isinf(value), 0, value), f"{name}, or a covariate in it,")


class Trials:
    """A density at trial values of the model's parameters."""

    def __init__(self, density: BaseDensity, y: np.ndarray) -> None:
        self._density, self._y = density, y
        self.available = is_probeable(density.tensors)
        self._on_real_box = isinstance(density.support, Box) and not density.support.discrete

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self._density.tensors)

    def _at(self, index: int) -> BaseDensity:
        return self._density.with_tensors(self._probe(index))

    def check(self, loss: Loss | str | None) -> None:
        """Refuse shapes that do not line up, and a density that breaks the method's assumptions."""
        try:
            values = self._probe(0)
            if not self._density.is_regular:
                self._at(0).numeric_logp(self._y.shape[1] if self._y.ndim == 2 else None)(self._y)
        except ParameterValueError:
            return
        except (ValueError, AssertionError, IndexError) as error:
            raise DataError(f"The density does not fit a response of shape {self._y.shape}: {error}") from error
        check_parameters(self._density, values, self._y)
        if not self._density.is_regular:
            _check_assumptions(self._at(0), self._at(1), self._y, loss == "moves" or isinstance(loss, MovesLoss))
        if isinstance(loss, ContinuousLoss) and callable(loss.weight) and self._on_real_box:
            Inspection(self._at(0), self._y).check_weight(loss)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, list[tuple[int, int, int]]]:
        """The row-wise parameters at many trial values, and each column's trial, parameter and place in it."""
        rows = len(self._y)
        found, places = [np.empty((rows, 0))], list[tuple[int, int, int]]()
        for index in range(min(self._probe.size + 1, 200) if self.available else 0):
            for number, value in enumerate(self._probe(index)[: len(self._density.params)]):
                if value.shape[:1] == (rows,):
                    finite = np.flatnonzero(np.isfinite(value.reshape(rows, -1)).all(axis=0))
                    found.append(value.reshape(rows, -1)[:, finite])
                    places += [(index, number, int(place)) for place in finite]
        return np.hstack(found), places

    def predictors(self) -> np.ndarray:
        """Return columns that span the covariates."""
        return self._columns[0]

    def predictor_graphs(self, columns: np.ndarray) -> TensorVariable | None:
        """Return some of `predictors` as a tensor of the model's data, unless no data can change."""
        if not shared_inputs(self._density.params):
            return None
        frozen, found = cache(self._probe.frozen), []
        for index, number, place in (self._columns[1][column] for column in columns):
            graph = pt.cast(frozen(index)[number], "float64")
            found.append(graph if graph.ndim == 1 else graph.reshape((graph.shape[0], -1))[:, place])
        return pt.stack(found, axis=1)

    def has_pole(self) -> bool:
        """Say whether the score may grow without limit at a bound."""
        if self._density.is_regular:
            return False
        try:
            return not (self.available and self._on_real_box) or Inspection(self._at(0), self._y).has_pole()
        except ParameterValueError:
            # The trial values break a PyMC distribution's own constraint, so a pole cannot be ruled out.
            return True
