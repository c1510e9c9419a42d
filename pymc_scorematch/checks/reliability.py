"""Say when a fitted density does not describe its data.

Score matching never sees the normaliser, so its minimum may be no distribution at all, or have its mass far
from the responses. The check takes a sample of the rows, and those in which a parameter is largest or smallest.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Constant, graph_inputs
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.compat import ParameterValueError
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.custom import Density
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import Finding, ImproperDensityError, gathered, listing, report
from pymc_scorematch.laws.base import LogDensity
from pymc_scorematch.laws.markov import has_no_total, proposals
from pymc_scorematch.losses.choice import remedies
from pymc_scorematch.numerics.matrices import ROUNDING
from pymc_scorematch.supports.box import Box
from pymc_scorematch.symbolic.program import Program, evaluate
from pymc_scorematch.symbolic.structure import dependents, on_inputs, rebuild
from pymc_scorematch.symbolic.tracing import response_placeholder

_ROWS, _DRAWN, _COLUMNS = 120, 10_000, 8
# A mean is far out if it lies beyond the responses' range by this many times that range.
_FAR = 2.0
# A density whose mean is far out still passes if this share of its mass lies among the responses.
_MASS_INSIDE = 0.9
# Means are off if their errors are this many times those of a constant or a line, or if they average this many times
# too high or too low. The rows must agree on it by so many standard errors, so that outliers alone do not decide.
_WORSE, _LOPSIDED, _AGREED = 1.5, 2, 4
# A row is informative if the fitted density could mistake one of its moves for it. Such rows must make up this share.
_LEAST_INFORMATIVE = 0.05
# Near a kink, the tenth of the rows that bend most hold over the first share of the curvature, and under the second
# of the squared scores. A root makes a kink if its argument rises and falls in some of the rows, and dips nearly to 0.
_SHARP_QUANTILE, _SHARP_CURVATURE, _SHARP_SCORES = 0.9, 0.7, 0.1
_SOME_ROWS, _NEARLY_ZERO = 0.05, 0.1
_NAMED = 5


class Subsets:
    """The parts of a density for the responses y. In a user's graph, any array as long as y is taken to be by row."""

    def __init__(self, density: BaseDensity, y: np.ndarray) -> None:
        self._density, self._y = density, y
        self._dimension = y.shape[1] if y.ndim == 2 else None
        tensors = density.tensors if density.signature else density.support.tensors
        known = all(isinstance(tensor, Constant) for tensor in tensors)
        values = [np.asarray(v) for v in ([t.data for t in tensors] if known else Program([[]], list(tensors))())]
        axes = [*density.signature.values()]
        self._values = [
            (value, value.ndim >= y.ndim + extra and len(value) == len(y))
            for value, extra in zip(values, axes + [0] * (len(values) - len(axes)), strict=True)
        ]

    @cached_property
    def _graph(self) -> tuple[TensorVariable, TensorVariable, list[Constant]]:
        symbol = response_placeholder(self._dimension)
        graph = self._density.logp(symbol)
        constants = (variable for variable in graph_inputs([graph]) if isinstance(variable, Constant))
        return symbol, graph, [each for each in constants if np.shape(each.data)[:1] == self._y.shape[:1]]

    @property
    def by_row(self) -> list[np.ndarray]:
        """The parameters and bounds that have a value for each row."""
        own = [] if self._density.signature else [constant.data for constant in self._graph[2]]
        return own + [value for value, has_rows in self._values if has_rows]

    def _rebuilt(self, rows: np.ndarray, response: TensorVariable) -> TensorVariable:
        symbol, graph, arrays = self._graph
        return rebuild([graph], on_inputs, {symbol: response, **{v: pt.constant(v.data[rows]) for v in arrays}})[0]

    def density(self, rows: np.ndarray) -> BaseDensity:
        """Return the density of some rows."""
        values = [pt.constant(value[rows] if has_rows else value) for value, has_rows in self._values]
        if self._density.signature:
            return self._density.with_tensors(values)
        support = self._density.support.with_tensors(values)
        return Density(partial(self._rebuilt, rows), support=support, dimension=self._dimension)

    def logp(self, rows: np.ndarray) -> LogDensity | None:
        """Return the log density of some rows as a function of arrays, or None if a user's graph cannot be cut."""
        if self._density.signature:
            return self.density(rows).numeric_logp(self._dimension)
        symbol, graph, _ = self._graph
        try:
            part, whole = Program([[symbol]], [self._rebuilt(rows, symbol)]), Program([[symbol]], [graph])
            agrees = np.allclose(part(self._y[rows])[0], whole(self._y)[0][rows])
        except ParameterValueError:
            raise
        except (ValueError, TypeError, IndexError, AssertionError):
            return None
        return (lambda y: part(y)[0]) if agrees else None


def far_outside(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Mark the values that lie far outside all responses y."""
    low, high = y.min(axis=0), y.max(axis=0)
    margin = _FAR * np.where(high > low, high - low, np.maximum(np.abs(high), 1))
    return (values < low - margin) | (values > high + margin)


def _choose_rows(copies: np.ndarray, y: np.ndarray, parameters: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return some rows, and how many each stands for. They crowd toward both ends of the first parameter.

    A table gives the same choice as the rows that it counts, so a frequent row may be chosen more than once.
    """
    count, total = len(copies), copies.sum()
    if max(count, total) <= _ROWS:
        return np.arange(count), copies
    drawn = np.random.default_rng(0).choice(count, min(count, _DRAWN), replace=False)
    drawn = drawn[np.lexsort([*y[drawn].reshape(len(drawn), -1).T, *(each[drawn, 0] for each in parameters[:1])])]
    reached = np.cumsum(copies[drawn])
    units = max(len(drawn), reached[-1])
    edges = np.unique(np.round(units * np.sin(np.linspace(0, np.pi / 2, _ROWS)) ** 2))
    middles = (edges[:-1] + edges[1:]) // 2 + 0.5
    rows, shares = drawn[np.searchsorted(reached, middles * reached[-1] / units)], np.diff(edges) * total / units
    ends = [find(values[:, :_COLUMNS], axis=0) for values in parameters for find in (np.argmin, np.argmax)]
    extremes = np.setdiff1d(np.concatenate([rows[:0], *ends]), rows)
    return np.append(rows, extremes), np.append(shares, np.minimum(copies[extremes], 1))


@dataclass(frozen=True)
class _Sample:
    """Some rows of a fitted term. `shares` says how much of the data each stands for."""

    term: TermData
    subsets: Subsets
    rows: np.ndarray
    shares: np.ndarray
    observed: np.ndarray
    remedy: str

    @classmethod
    def of(cls, term: TermData, density: BaseDensity) -> "_Sample":
        counted = np.arange(len(term.y)) if term.weights is None else np.flatnonzero(term.weights)
        everyone, subsets = len(counted) == len(term.y), Subsets(density, term.y)
        arrays = [each if everyone else each[counted] for each in subsets.by_row if each.ndim <= term.y.ndim]
        observed = term.y if everyone else term.y[counted]
        places, shares = _choose_rows(term.copies[counted], observed, [each.reshape(len(each), -1) for each in arrays])
        shares = shares if term.sampling is None else shares * term.sampling[counted[places]]
        return cls(term, subsets, counted[places], shares / shares.sum(), observed, _remedy(term, density))

    def _misfit(self, kind: str, fault: str, rows: np.ndarray, remedy: str | None = None) -> Finding:
        """Word a `fault`, in which {} stands for the rows."""
        rows = pd.unique(rows)
        first = sorted(rows[:_NAMED])
        where = f"positions {listing(first)}{' and others' * (len(rows) > _NAMED)} among the fitted rows"
        fault = fault.replace("{}", where)
        return Finding(
            kind, f"The fitted density does not describe {self.term.name!r}: {fault}. {remedy or self.remedy}"
        )

    def fault(self) -> Finding | None:
        """Return what is wrong with the fitted density, if anything."""
        part = self.subsets.density(self.rows)
        if not isinstance(part.support, Box):
            return self._no_total(part)
        if self.term.y.ndim == 2 and part.support.discrete and np.isfinite(part.support.limits()).all():
            return None
        rough = None
        if self.term.y.ndim == 2 or not part.is_regular:
            logp = self.subsets.logp(self.rows)
            if logp is None:
                return None
            if self.term.y.ndim == 2:
                return self._mass_far_out(part, logp)
            rough = self._rough_means(part, logp)
            if not (far_outside(rough, self.observed).any() or np.isnan(rough).any() or self._means_off(rough)):
                return None
        try:
            with gathered(quietly=True) as doubts:
                means = np.broadcast_to(part.mean(), len(self.rows))
        except ImproperDensityError as error:
            improper = np.broadcast_to(error.rows, len(self.rows))
            return self._misfit("improper", "it is no distribution at {}", self.rows[improper])
        except ValueError:
            # A wide law may be beyond the sums.
            return None if rough is None else self._far_out(rough, far_outside(rough, self.observed))
        if any(doubt.kind == "no moments" for doubt in doubts):
            return None
        return self._means_far_out(part, means) or self._means_off(means)

    def _no_total(self, part: BaseDensity) -> Finding | None:
        logp = self.subsets.logp(self.rows)
        if logp is None:
            return None
        improper = has_no_total(logp, part.support, self._as_seen(part))
        fault = (
            "it has no finite total at {}, since its mass does not fall off toward the edge of its support, as with a "
            "Dirichlet alpha of 0 or less"
        )
        remedy = "Keep the parameters in their range, or choose another density."
        return self._misfit("improper", fault, self.rows[improper], remedy) if improper.any() else None

    def _as_seen(self, part: BaseDensity) -> np.ndarray:
        return evaluate([part.support.canonical(as_tensor(self.term.y[self.rows], "y"))])[0]

    def has_long_moves(self) -> bool:
        """Say whether the fitted density is so narrow that hardly any move of a row could be mistaken for it."""
        loss = self.term.loss
        logp = self.subsets.logp(self.rows) if loss.steps and not loss.discrete else None
        if logp is None:
            return False
        part = self.subsets.density(self.rows)
        y = self._as_seen(part)
        targets, log_jacobians = proposals(part.support, loss.steps, y.shape)(y)
        ratios = np.array([logp(target) for target in targets]) + log_jacobians - logp(y)
        return bool(np.nansum(special.expit(ratios) @ self.shares) < _LEAST_INFORMATIVE)

    def _rough_means(self, part: BaseDensity, logp: LogDensity) -> np.ndarray:
        """Return the means on a coarse grid, which clear a sound fit at a hundredth of the cost of a quadrature."""
        low, high = self.observed.min(), self.observed.max()
        beyond = (high - low) * 4.0 ** np.arange(-2, 6)
        inside = np.append(np.quantile(self.term.y[self.rows], np.linspace(0, 1, 16)), np.linspace(low, high, 12))
        points = np.sort(np.concatenate([low - beyond, inside, high + beyond]))[:, None]
        # A pole shows only just inside its bound.
        margin = 0 if part.support.discrete else ROUNDING * (high - low)
        grid = part.box.clip(np.broadcast_to(points, (len(points), len(self.rows))), margin)
        values = np.nan_to_num([logp(line) for line in grid], nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        mass = np.exp(values - values.max(axis=0)) * np.gradient(grid, axis=0)
        return (mass * grid).sum(axis=0) / mass.sum(axis=0)

    def _means_far_out(self, part: BaseDensity, means: np.ndarray) -> Finding | None:
        far = far_outside(means, self.observed)
        if not far.any():
            return None
        low, high = self.observed.min(), self.observed.max()
        # The mean of a very heavy tail says nothing about where the mass is.
        below, up_to_highest = part.cdf(np.array([[low - part.support.discrete], [high]]))
        return self._far_out(means, far & (up_to_highest - below < _MASS_INSIDE))

    def _far_out(self, means: np.ndarray, far: np.ndarray) -> Finding | None:
        if not far.any():
            return None
        low, high = self.observed.min(), self.observed.max()
        worst = np.argsort(-np.abs(means - low) * far)[: far.sum()]
        fault = f"its mean is as far out as {means[worst[0]]:.3g} at {{}}, while the responses lie between "
        return self._misfit("misfit", f"{fault}{low:g} and {high:g}", self.rows[worst])

    def _means_off(self, means: np.ndarray) -> Finding | None:
        """Compare the means with a constant, and with a straight line through the responses against them."""
        y, shares = self.term.y[self.rows], self.shares
        if not np.isfinite(means).all():
            return None
        errors, centred = y - means, means - shares @ means
        slope = shares @ (errors * centred) / max(shares @ centred**2, 1e-300)
        rest = errors - shares @ errors - slope * centred
        ratio = np.sqrt(shares @ errors**2 / max(shares @ rest**2, 1e-300))
        lopsided = self.observed.min() >= 0 and not shares @ y / _LOPSIDED <= shares @ means <= _LOPSIDED * shares @ y
        agreed = any(abs(part.sum()) > _AGREED * np.linalg.norm(part) for part in (errors, errors * centred))
        spread = max(shares @ (y - shares @ y) ** 2, self.observed[:: -(-len(self.observed) // _DRAWN)].var())
        worse_than_constant = shares @ errors**2 > _WORSE**2 * spread > 0
        if not (worse_than_constant or (agreed and (ratio > _WORSE or lopsided))):
            return None
        worst = np.argsort(-np.abs(errors))
        error = np.sqrt(shares @ errors**2)
        fault = (
            f"its means average {shares @ means:.3g} where the responses average {shares @ y:.3g}, and are off by "
            f"{error:.3g} in a typical row, most at {{}}"
        )
        return self._misfit("misfit", fault, self.rows[worst])

    def _mass_far_out(self, part: BaseDensity, logp: LogDensity) -> Finding | None:
        """The means of several responses are costly, so look for a density that is higher far out than at the data."""
        y = self.term.y[self.rows]
        span, far = np.ptp(self.observed, axis=0), np.zeros(len(y), dtype=bool)
        best = np.max([logp(part.box.clip(np.roll(y, shift, axis=0))) for shift in range(4)], axis=0)
        outward = (y - np.median(y, axis=0)) / np.maximum(span, 1e-300)
        outward /= np.maximum(np.abs(outward).max(axis=1, keepdims=True), 1e-300)
        for direction in (outward, np.ones(len(span)), *np.eye(len(span))):
            for distance in (1 + _FAR, -1 - _FAR, 1e3, -1e3):
                point = part.box.clip(y + distance * span * direction)
                out = (np.abs(point - y) > _FAR * span).any(axis=1)
                if out.any():
                    far |= out & (logp(point) > best)
        fault = "it is higher far outside the responses than at them, and may be no distribution, at {}"
        return self._misfit("misfit", fault, self.rows[far]) if far.any() else None


def _has_near_kink(density: BaseDensity, y: np.ndarray) -> bool:
    """Say whether logp bends sharply in a few rows, or takes a root of something that dips nearly to 0 among them."""
    symbol = response_placeholder(y.shape[1] if y.ndim == 2 else None)
    scores, bends = (each.reshape(len(y), -1).T for each in Program([[symbol]], density.score(symbol))(y))
    for squares, curvatures in zip(scores**2, np.maximum(-bends, 0), strict=True):
        # Rows near a pole, or of a small scale, also bend sharply, but their scores are large too.
        sharp = curvatures > np.quantile(curvatures, _SHARP_QUANTILE)
        is_bent = curvatures[sharp].sum() > _SHARP_CURVATURE * curvatures.sum()
        if is_bent and squares[sharp].sum() < _SHARP_SCORES * squares.sum():
            return True
    inner = dependents([density.logp(symbol)], [symbol])
    for variable in inner[1:]:
        operation = getattr(variable.owner.op, "scalar_op", None)
        base, *exponent = variable.owner.inputs
        if not isinstance(operation, scalar.Sqrt | scalar.Pow) or base not in inner:
            continue
        program = Program([[symbol]], [base, *exponent])
        values, *powers = program(y)
        slopes = program(y + 1e-6 * y.std())[0] - values
        is_root = not powers or (powers[0] % 1).any()
        dips = min((slopes > 0).mean(), (slopes < 0).mean()) > _SOME_ROWS
        if is_root and dips and values.min() < _NEARLY_ZERO * np.median(values):
            return True
    return False


def _remedy(term: TermData, density: BaseDensity) -> str:
    if not density.support.discrete or term.y.ndim == 2:
        robust = "" if term.loss.is_robust else ' try loss="robust",'
        start = "" if density.is_regular else " pass initvals near the data,"
        return f"Check those rows and the covariates' scale,{start}{robust} or choose another density."
    return (
        f"The usual causes are a long tail, and a skewed covariate that needs its log. {remedies(density, term.loss)}"
    )


@np.errstate(all="ignore")
def _report_first_fault(term: TermData, density: BaseDensity) -> None:
    sample = _Sample.of(term, density.given_neighbours())
    if objection := density.objection():
        report("improper", objection)
    elif term.loss.take(sample.rows).is_stale(term.y[sample.rows], sample.shares):
        report(
            "stale",
            f"The robust loss of {term.name!r} was centred on other data, and takes most of these responses for "
            "outliers. Build the model again on the present data.",
        )
    elif term.loss.uses_score and not density.is_regular and _has_near_kink(density, term.y):
        report(
            "kink",
            f"The log density of {term.name!r} has nearly a kink in y, as a smoothed absolute value or a power of "
            "abs(y - mu) has. A loss that takes derivatives in y then has many minima, and its standard errors may "
            'be far too small. Use loss="moves", which takes none.',
        )
    elif fault := sample.fault():
        report(fault.kind, fault.message)
    elif sample.has_long_moves():
        report(
            "long moves",
            f"The moves of {term.name!r} are long beside the spread of the fitted density, so few rows inform the "
            "fit, and neither the estimates nor their errors are reliable. Pass loss=MovesLoss(steps=...) with "
            "shorter steps.",
        )


def check_description(term: TermData, density: BaseDensity) -> None:
    """Report the first reason, if any, why a density with numeric parameters does not describe a term's data."""
    try:
        _report_first_fault(term, density)
    except ParameterValueError as error:
        # The derivative in y drops PyMC's constraints, so a loss that is made of it can have its minimum beyond them.
        report(
            "improper",
            f"The distribution of {term.name!r} needs {error}, which the fitted parameters break, so they are no valid "
            "estimate. Keep them in range by a prior's support or by a link such as exp"
            + ('; or use loss="moves", with initvals that are in range.' if term.loss.uses_score else "."),
        )
