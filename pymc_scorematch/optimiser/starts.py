"""The starts that the search tries beside the given one, which is a family's first guess or the priors' centre.

Far from its responses the location of a density leaves the loss flat or rough, so it is first fitted to them.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.covariance.units import ROWS
from pymc_scorematch.engine.problem import UNDEFINED, Problem, TotalLoss
from pymc_scorematch.engine.sources import GraphSource
from pymc_scorematch.engine.space import Basis, Space
from pymc_scorematch.errors import ConvergenceError, UnidentifiedError, listing
from pymc_scorematch.numerics.jacobians import summing
from pymc_scorematch.numerics.matrices import ROUNDING, Spectrum, block
from pymc_scorematch.numerics.quantiles import weighted_median
from pymc_scorematch.symbolic.program import Program, evaluate
from pymc_scorematch.symbolic.structure import depends
from pymc_scorematch.symbolic.tracing import response_placeholder

_MOST_ROWS = 2000
_MOST_PARAMETERS = 200
_TURNS = 6
# The slopes that a periodogram tries, in radians for each sd of a column, and nearest to 0 first.
_SLOPES = 0.2 * np.array(sorted(range(-200, 201), key=abs))
# Of so many peaks in the periodogram of uniform angles, one has this power in about one data set of 100.
_POWER = 10.0
# Peaks within this share of the highest are aliases of each other, and so are fits of angles within it of the best.
_ALIAS, _ALIAS_FIT = 0.97, 0.98
# Residuals within this factor of a robust regression's show that no better start is to be had.
_AS_NEAR = 1.1
_RESTARTS = 5
# In median absolute deviations, which makes it about 4 standard deviations of a normal column.
_FAR = 6.0
# Far rows matter if they hold this share of a column's sum of squares. A sparse column counts if it is this full.
_DOMINANT, _FILLED = 0.25, 0.2
_LOOKED_AT = 512


def _highest_peak(residuals: np.ndarray, column: np.ndarray, cells: Any) -> float:
    """Return the least slope on a column that best lines up the angles in each cell, or 0 if chance could do as much.

    `cells` is a matrix that sums the rows of each cell, with their frequencies.
    """
    counts = cells.sum(axis=1)
    centred = column - (cells @ column / counts) @ (cells > 0)
    # A cell in which the column is constant has the same power at every slope, and would drown a small one.
    varies = cells @ np.abs(centred) / counts > ROUNDING * np.abs(column).max()
    if not varies.any():
        return 0.0
    cells, counts = cells[varies], counts[varies]
    sd = np.sqrt((cells @ centred**2).sum() / counts.sum())
    # In bins of a hundredth of an sd, even the steepest slope loses only 1% of its power.
    values, bins = np.unique(np.round(centred / sd, 2), return_inverse=True)
    resultants = cells @ summing(bins, np.exp(1j * residuals)).T
    power = (np.abs(resultants @ np.exp(-1j * np.outer(values, _SLOPES))) ** 2).T @ (1 / counts)
    # On evenly spaced values, slopes that differ by a whole turn for each step have the same power.
    least = _SLOPES[np.argmax(power > _ALIAS * power.max())] / sd
    return least if power.max() > power[0] + _POWER * np.sqrt(len(counts)) else 0.0


def _unwrapping(residuals: np.ndarray, design: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Return the coefficients of a design that account for the turns of some angles, and for their means.

    The columns of two values mark cells, each with a mean of its own, and with its own slopes if the design has those.
    """
    sizes = np.abs(design).max(axis=0)
    design = design / sizes
    is_flag = np.array([len(np.unique(column)) <= 2 for column in design.round(6).T])
    codes = np.unique(design[:, is_flag].round(6), axis=0, return_inverse=True)[1].ravel()
    cells, solver = summing(codes, copies), np.linalg.pinv(design, 1e-9)
    coefficients = np.zeros(len(sizes))
    for column in design.T[~is_flag]:
        for part in [column, *(column * (codes == cell) for cell in np.unique(codes) if codes.any())]:
            if np.allclose(design @ (solver @ part), part, atol=1e-6):
                coefficients += _highest_peak(residuals - design @ coefficients, part, cells) * (solver @ part)
    means = np.angle(cells @ np.exp(1j * (residuals - design @ coefficients)))
    return (coefficients + solver @ means[codes]) / sizes


def _column_sizes(problem: Problem, term: int) -> np.ndarray:
    """Return how far a unit of each coordinate moves the predictors of a typical row at the start, or at least 1."""
    return np.sqrt(np.fmax(np.diag(problem.gram(problem.space.start)) / len(problem.terms[term].y), 1))


class Location:
    """The location of some `columns` of a term as a function of theta, and how far the responses are from it.

    It is the sum of `parts`: positions among the density's tensors, each with a sign.
    """

    def __init__(self, problem: Problem, term: int, columns: Any, parts: list[tuple[int, int]], is_angle: bool) -> None:
        self._problem = problem
        self._term = term
        self._parts = parts
        self.is_angle = is_angle
        self._y = problem.terms[term].y[..., columns]
        counted = np.flatnonzero(problem.terms[term].frequencies)
        # Diffuse angles may need all their rows to show the right one of many minima.
        self._rows = counted if is_angle else counted[:: -(-len(counted) // _MOST_ROWS)]
        y, frequencies = self._y[self._rows], problem.terms[term].frequencies[self._rows]
        self._weights = np.repeat(frequencies, y[0].size)
        median = partial(np.apply_along_axis, partial(weighted_median, weights=frequencies), 0)
        self._scale = median(np.abs(y - median(y))) + 1e-6 * y.std()

    def _differences(self, theta: np.ndarray) -> np.ndarray:
        values = evaluate(self._problem.density(self._term, theta).tensors)
        differences = (self._y - sum(sign * values[index] for index, sign in self._parts))[self._rows]
        return np.ravel(differences if self.is_angle else differences / self._scale)

    def _residuals(self, theta: np.ndarray) -> np.ndarray:
        return 2 * np.sin(self._differences(theta) / 2) if self.is_angle else self._differences(theta)

    def misfit(self, theta: np.ndarray) -> float:
        """Return the size of a typical residual."""
        return weighted_median(np.abs(self._residuals(theta)), self._weights)

    def _soft_l1(self, squares: np.ndarray) -> np.ndarray:
        """Return SciPy's robust loss of that name and its two derivatives, with each row's weight."""
        root = np.sqrt(1 + squares)
        return self._weights / self._weights.mean() * np.array([2 * (root - 1), 1 / root, -0.5 / root**3])

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """Return theta with the location fitted by a robust regression, and all else as it is.

        The robust loss's biweight regression cannot serve: a location may be nonlinear, bounded, or wrap around.
        """
        space, rng = self._problem.space, np.random.default_rng(0)
        # SciPy's finite differences suit the coefficients of columns that are not large.
        sizes = _column_sizes(self._problem, self._term)
        scaled = theta * sizes
        slopes = optimize.approx_fprime(
            scaled, lambda point: self._differences(point / sizes), 1e-6 * np.maximum(np.abs(scaled), 1)
        )
        slopes = np.nan_to_num(slopes.reshape(-1, len(theta)))
        free = np.flatnonzero(slopes.any(axis=0))
        if not len(free):
            return theta
        units = 1 / np.sqrt(np.average(slopes[:, free] ** 2, axis=0, weights=self._weights))
        bounds = (space.lower * sizes)[free], (space.upper * sizes)[free]

        def whole(part: np.ndarray) -> np.ndarray:
            point = theta.copy()
            point[free] = part / sizes[free]
            return point

        best = None
        first = scaled[free]
        if self.is_angle:
            copies = np.repeat(self._problem.terms[self._term].copies[self._rows], self._y[0].size)
            first = first + _unwrapping(self._differences(theta), -slopes[:, free], copies)
        # The fit of angles has a minimum for each way in which they can wrap.
        for turn in range(_TURNS if self.is_angle else 1):
            start = np.clip(first + min(turn, 1) * 1.5 * units * rng.standard_normal(len(free)), *bounds)
            found = optimize.least_squares(
                lambda part: self._residuals(whole(part)),
                start,
                bounds=bounds,
                x_scale=units,
                loss=self._soft_l1,
                ftol=1e-4,
            )
            if best is None or found.cost < _ALIAS_FIT * best.cost:
                best = found
        assert best is not None
        return whole(best.x)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    both = np.isfinite(first) & np.isfinite(second)
    return bool(both.any() and np.allclose(first[both], second[both], rtol=1e-9, atol=1e-9))


def _parts(
    logp: Callable[..., Any], values: list[np.ndarray], moving: list[int], y: np.ndarray, columns: Any, is_angle: bool
) -> list[tuple[int, int]]:
    """Return the tensors that logp reads only in y - tensor or y + tensor, for some columns, each with that sign.

    For one angle it may instead be the first tensor in which logp is periodic.
    """

    def at(y: np.ndarray, index: int, change: float) -> np.ndarray:
        # A tensor that logp writes twice, such as mu[0], is there twice.
        moved = [v + change if i in moving and np.array_equal(v, values[index]) else v for i, v in enumerate(values)]
        return logp(y, *moved)[0]

    chosen = y[..., columns]
    shift = 0.01 * chosen.std()
    shifted = y.copy()
    shifted[..., columns] += shift
    here = logp(y, *values)[0]
    if _agree(here, logp(shifted, *values)[0]):
        return []
    fitting = [
        i for i in moving if values[i].ndim <= chosen.ndim and values[i].shape[-1:] in ((), (1,), chosen.shape[-1:])
    ]
    distinct = {values[i].tobytes(): i for i in fitting}.values()
    parts = [(i, sign) for i, sign in product(distinct, (1, -1)) if _agree(here, at(shifted, i, sign * shift))]
    if parts or not is_angle or y.ndim == 2:
        return parts
    return [(i, 1) for i in distinct if _agree(here, at(y, i, 2 * np.pi)) and not _agree(here, at(y, i, 1.0))][:1]


def _locations_of(problem: Problem, term: int) -> Iterator[Location]:
    """Yield the location of a density in a PyMC model, or else that of each column which has one."""
    source, space, y = problem.sources[term], problem.space, problem.terms[term].y
    if not isinstance(source, GraphSource) or len(problem.in_loss) > _MOST_PARAMETERS:
        return
    graphs = source.graphs
    if graphs.density.support.discrete:
        return
    params = enumerate(graphs.density.params)
    moving = [index for index, tensor in params if tensor.dtype.startswith("float") and depends(tensor, graphs.theta)]
    symbol = response_placeholder(y.shape[1] if y.ndim == 2 else None)
    inputs = [tensor.type() for tensor in graphs.density.tensors]
    logp = Program([[symbol, *inputs]], [graphs.density.with_tensors(inputs).unweighted().logp(symbol)])
    seen, turned = evaluate([graphs.density.support.canonical(as_tensor(y[:1] + turn, "y")) for turn in (0, 2 * np.pi)])
    with suppress(*UNDEFINED):
        # At the start itself a factor may be 0, which would hide the others. A long step would lose an angle's digits.
        sizes = _column_sizes(problem, term)
        values = evaluate(problem.density(term, _scattered(space, 1e-3 / sizes, np.random.default_rng(0))).tensors)
        for columns in [slice(None), *range(y.shape[1] if y.ndim == 2 else 0)]:
            is_angle = np.allclose(seen[..., columns], turned[..., columns])
            parts = _parts(logp, values, moving, y, columns, is_angle)
            if parts:
                yield Location(problem, term, columns, parts, is_angle)
                if columns == slice(None):
                    return


class StartFinder:
    """Proposes starts for a problem. `descend(loss, free, theta)` roughly minimises a loss over some coordinates.

    It fits in the natural coordinates, since a working one may move both a location and a scale.
    """

    def __init__(self, problem: Problem, descend: Callable[[TotalLoss, np.ndarray, np.ndarray], np.ndarray]) -> None:
        self._working, self._descend = problem, descend
        self._problem = problem.in_basis(Basis())
        self._loss = TotalLoss(self._problem, problem.learning_rates)
        self._locations, self._fitted = list[Location](), self._problem.space.start

    def first(self) -> Iterator[np.ndarray]:
        """Yield the given start and one that is partly fitted, in the order of their loss.

        A built-in density seldom needs its location fitted, so that waits until those starts have failed.
        """
        is_regular = self._problem.is_regular
        self._fit([] if is_regular else self._find_locations())
        yield from map(self._working.basis.working, self._by_loss())
        if is_regular and (locations := self._find_locations()):
            self._fit(locations)
            yield self._working.basis.working(self._fitted)

    @np.errstate(all="ignore")
    def _find_locations(self) -> list[Location]:
        return [each for term in range(len(self._problem.terms)) for each in _locations_of(self._problem, term)]

    @np.errstate(all="ignore")
    def _fit(self, locations: list[Location]) -> None:
        space, in_loss = self._problem.space, self._problem.in_loss
        fitted = space.start
        for location in locations:
            with suppress(ValueError):
                fitted = location.fitted(fitted)
        # A step from a wrong scale can lose a location, or the user's start, so the others are fitted first.
        is_placed = fitted != space.start if locations else space.is_given
        others = np.setdiff1d(in_loss, np.flatnonzero(is_placed))
        if 0 < len(others) < len(in_loss):
            with suppress(ConvergenceError):
                fitted = self._descend(self._loss, others, fitted)
        self._locations, self._fitted = locations, fitted

    @np.errstate(all="ignore")
    def _by_loss(self) -> list[np.ndarray]:
        given = self._problem.space.start
        if self._fitted is given:
            return [given]
        return sorted([given, self._fitted], key=lambda start: np.fmin(self._loss.value(start), np.inf))

    def follows_the_data(self, theta: np.ndarray) -> bool:
        """Say whether the locations at theta are about as near to the responses as a regression puts them."""
        natural = self._working.basis.natural(theta)
        return all(each.misfit(natural) < _AS_NEAR * each.misfit(self._fitted) for each in self._locations)

    def random(self) -> list[np.ndarray]:
        """Return a few starts about the given one, which are the same in every run."""
        rng = np.random.default_rng(0)
        return [_scattered(self._working.space, 2.0, rng) for _ in range(_RESTARTS)]


def _longest_nudge(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Return how far each coordinate may move. That of a covariate in small units must go further to have an effect."""
    if problem.is_nonlinear:
        return 1 + np.abs(theta)
    squares = np.diag(problem.gram(theta)) / problem.count_rows()
    return np.maximum(1 + np.abs(theta), np.where(squares > 0, squares, 1) ** -0.5)


def informative(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """Return the start, or a point near it, at which every direction changes some row's loss; or refuse.

    A start can be special: a factor of 0 hides its partner, and PyMC's Beta ignores a shape of exactly 1.
    """
    loss, space = TotalLoss(problem, problem.learning_rates, surrogate=True), problem.space
    for attempt in range(2):
        try:
            with np.errstate(all="ignore"):
                spread = loss.expand(theta).hessian if problem.is_crowded else ROWS.meat(loss, theta)
        except UNDEFINED:
            return theta
        if not np.isfinite(spread).all():
            return theta
        spectrum = Spectrum(block(spread, problem.in_loss))
        if spectrum.definite:
            return theta
        if not attempt:
            size = np.sqrt(problem.count_rows() / np.maximum(np.diag(spread), 1e-300))
            size = np.minimum(size, _longest_nudge(problem, theta))
            room = np.maximum(space.upper - theta, theta - space.lower)
            side = np.where(space.upper - theta >= theta - space.lower, 1, -1)
            theta = theta + side * np.minimum(size, room) * np.random.default_rng(0).uniform(0.02, 0.2, len(theta))
    names = listing((space.labels[i] for i in problem.in_loss[spectrum.degenerate()]), most=12)
    may_be_far = not problem.is_regular or any(isinstance(source, GraphSource) for source in problem.sources)
    advice = " A start far from the data does this too: pass initvals near them." if may_be_far else ""
    raise UnidentifiedError(
        f"The data give no finite, unique estimate of {names}: some combination of them changes no row's loss. "
        "The usual causes are collinear columns and a constant response. Remove one of those parameters; or, if "
        f"informative priors tell them apart, as for group effects, use sample.{advice}"
    )


def _far_out(design: np.ndarray) -> np.ndarray:
    """Mark the far rows of the columns whose spread is mostly theirs."""
    some = design[:: -(-len(design) // _LOOKED_AT)]
    centre = np.median(some, axis=0)
    deviations = np.sort(np.abs(some - centre), axis=0)
    # Ties at the median are left out, so that a rare dummy is not far.
    middle = np.minimum(((deviations == 0).sum(axis=0) + len(some)) // 2, len(some) - 1)
    scale = deviations[middle, np.arange(design.shape[1])]
    distance = np.abs(design - centre)
    far = (distance > _FAR * scale) & (scale > 0)
    columns = far.any(axis=0)
    squares, far = distance[:, columns] ** 2, far[:, columns]
    return far[:, (squares * far).sum(axis=0) > _DOMINANT * squares.sum(axis=0)].any(axis=1)


def extreme_rows(problem: Problem, theta: np.ndarray) -> list[np.ndarray]:
    """Return a mask of such rows for each term."""
    natural = problem.in_basis(Basis())
    masks = [np.zeros(len(term.y), dtype=bool) for term in problem.terms]
    for row_set in problem.row_sets():
        for term in row_set:
            masks[term] = masks[row_set[0]]
            for rows, count, predictors in natural.designs(term, problem.basis.natural(theta)):
                for design in (predictor.design for predictor in predictors if predictor.design.shape[0] > 1):
                    if sparse.issparse(design):
                        design = design[
                            :, np.bincount(design.indices, minlength=design.shape[1]) > _FILLED * count
                        ].toarray()
                    masks[term][rows] |= _far_out(design)
    return masks


def _scattered(space: Space, sd: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Return a random point about the start, at most half of the way to any bound."""
    start = space.start
    return np.clip(start + rng.normal(0, sd, len(start)), (start + space.lower) / 2, (start + space.upper) / 2)


def unwound(loss: TotalLoss, theta: np.ndarray) -> np.ndarray:
    """Bring each parameter in which the loss repeats after a turn to within half a turn of the start.

    The loss cannot tell the turns apart, but a prior can, and so can a reader.
    """
    problem = loss.problem
    turns = np.round(problem.basis.natural(theta - problem.space.start) / (2 * np.pi))
    for index in np.flatnonzero(turns):
        turn = problem.basis.working(2 * np.pi * np.eye(len(theta))[index])
        nearer = theta - turns[index] * turn
        is_inside = (nearer >= problem.space.lower).all() and (nearer <= problem.space.upper).all()
        if is_inside and np.isclose(loss.value(nearer), loss.value(theta), rtol=1e-10, atol=0):
            theta = nearer
    return theta
