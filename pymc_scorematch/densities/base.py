"""What every density offers, and `simulate`. Only `logp` is required; the rest follows from it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable, graph_replace
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import LARGEST_COUNT, as_floats
from pymc_scorematch.errors import ApproximationWarning, DataError, listing, report
from pymc_scorematch.laws.base import DiscreteLaw, Law, LogDensity, StackedLogDensity, UnivariateLaw
from pymc_scorematch.laws.curved import AngleLaw, resultants
from pymc_scorematch.laws.general import Quadrature, Table, enumerate_box, tabulate
from pymc_scorematch.laws.markov import Change, CoordinateChains, MarkovLaw, MoveChains
from pymc_scorematch.supports.base import Move, Support
from pymc_scorematch.supports.box import Box, Integers, Interval, as_box
from pymc_scorematch.supports.shapes import Circle
from pymc_scorematch.symbolic.derivatives import gradient, own_derivative
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.structure import unknowns
from pymc_scorematch.symbolic.tracing import on_arrays, on_copies

# A box of whole numbers with up to so many states is enumerated, at the cost of one call of logp for each.
_MOST_STATES = 4096


@dataclass(frozen=True, eq=False, init=False, repr=False)
class BaseDensity(ABC):
    """An unnormalised density for each row, on a support.

    A response y has shape (n,), or (n, d) with d known statically.
    """

    params: tuple[TensorVariable, ...]
    support: Support
    # The name of each parameter, and how many trailing axes it has beyond the response's shape.
    signature: ClassVar[dict[str, int]] = {}
    multivariate: ClassVar[bool] = False
    # True promises that a row reads only its own response, that no parameter moves the support, and that the score has
    # no kink, jump or pole. Any other density is checked for all of those.
    is_regular: ClassVar[bool] = False
    # What loss=None stands for. None is the paper's loss on a box, and "moves" on any other support.
    default_loss: ClassVar[str | None] = None
    # What to say of an estimate on the edge of a parameter's range.
    edge_advice: ClassVar[str | None] = None
    # The matrix of the rows that it joins, if it is a field.
    graph: ClassVar[Any] = None

    def __init__(self, params: Sequence[TensorVariable], support: Support) -> None:
        if not isinstance(support, Support):
            raise TypeError(f"support must be a Support, such as Reals(), Integers() or Circle(); got {support!r}.")
        object.__setattr__(self, "params", tuple(params))
        object.__setattr__(self, "support", support)

    def __repr__(self) -> str:
        return f"{type(self).__name__} on {self.support!r}"

    @property
    def box(self) -> Box:
        """The support, for work that makes sense only on a box. Any other support is refused."""
        return as_box(self.support)

    @abstractmethod
    def logp(self, y: TensorVariable) -> TensorVariable:
        """Return each row's unnormalised log density, of shape (n,)."""

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        """Return log p(y + step e_j) - log p(y) for each coordinate j, shaped like y.

        Where `inside` is false the neighbour lies outside the support, and any finite value will do.
        """
        moved = pt.switch(inside, y + step, y)
        here = self.logp(y)
        if here.ndim == y.ndim:
            return self.logp(moved) - here
        masks = np.eye(y.type.shape[1], dtype=bool)
        return pt.stack([self.logp(pt.switch(mask, moved, y)) - here for mask in masks], axis=1)

    def log_ratio_of(self, move: Move, y: TensorVariable) -> TensorVariable:
        """Return log p(move.target) + log |J| - log p(y), or any finite value where the move leaves the support.

        For a stack of m moves the result has shape (n, m).
        """
        if move.step is not None:
            return self.log_ratio(y, move.step, move.inside)
        target = move.target
        if move.can_leave:
            inside = pt.as_tensor_variable(move.inside)
            target = pt.switch(inside if y.ndim == 1 else inside[..., None], target, y)
        there = self.logp(target) if target.ndim == y.ndim else on_copies(self.logp, y, target)
        return (there + (move.log_jacobian - self.logp(y))).T

    def score(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the first and second derivative of log p in each coordinate of y, shaped like y."""
        free = y.type()
        first = gradient(self.logp(free), free)
        first, second = graph_replace([first, own_derivative(first, free)], {free: y}, strict=False)
        return first, second

    @property
    def has_normaliser(self) -> bool:
        """Whether `log_normaliser` has an answer."""
        return type(self).log_normaliser is not BaseDensity.log_normaliser

    def log_normaliser(self) -> TensorVariable:
        """Return the log of each row's total of exp(logp) over the support, if that is cheap."""
        raise ValueError(
            f'loss="likelihood" needs the normalising constant, and {type(self).__name__} has no cheap one: it '
            "would take a sum or an integral over the whole support, in every row and at every step. The built-in "
            'densities of one response have one, without a sampling weight. Use loss="efficient", which needs none.'
        )

    @property
    def tensors(self) -> tuple[TensorVariable, ...]:
        """Everything that the density reads besides y: its parameters, then its support's tensors."""
        return (*self.params, *self.support.tensors)

    def with_tensors(self, values: Sequence[Any]) -> Self:
        """Return the same density with other graphs or arrays in the place of `tensors`."""
        tensors = [v if isinstance(v, Variable) else pt.constant(np.asarray(v)) for v in values]
        other = copy.copy(self)
        count = len(tensors) - len(self.support.tensors)
        BaseDensity.__init__(other, tensors[:count], self.support.with_tensors(tensors[count:]))
        return other

    def near(self, y: np.ndarray) -> Self:
        """Return the same density, whose draws can start from these responses."""
        other = copy.copy(self)
        BaseDensity.__init__(other, self.params, self.support.near(y))
        return other

    def between(self, lower: Any, upper: Any) -> Self:
        """Return the same density, truncated to a part of its support."""
        part = (Integers if self.support.discrete else Interval)(lower, upper)
        least, most = self.box.limits()
        lower, upper = part.limits()
        if (lower < least).any() or (upper > most).any():
            raise DataError(
                f"The bounds reach outside {self.support!r}, on which {type(self).__name__} is defined, as a negative "
                "lower bound does for counts. lower and upper can only narrow the support."
            )
        return self.with_tensors([*self.params, *part.tensors])

    def bind(self, dimension: int | None) -> "BaseDensity":
        """Return the density for a response of `dimension` columns, with all that it reads in `tensors`."""
        if self.multivariate != (dimension is not None):
            wanted = "several responses, of shape (n, d)" if self.multivariate else "one response, of shape (n,)"
            raise DataError(f"{type(self).__name__} describes {wanted}, but observed has {dimension or 1} column(s).")
        return self

    def observing(self, y: TensorVariable) -> tuple["BaseDensity", TensorVariable]:
        """Return the density that a term has for the responses y, and the tensor that is to hold them."""
        return self, y

    @property
    def responses_read(self) -> list[TensorVariable]:
        """Those of its tensors that hold the responses of other rows."""
        return []

    def given_neighbours(self) -> "BaseDensity":
        """Return a density of independent rows: this one, or for a field that of each site given the others."""
        return self

    def unweighted(self) -> "BaseDensity":
        """Return the population's density: this one, unless it is seen through a sampling weight."""
        return self

    def objection(self) -> str | None:
        """Say why the density at numeric parameters has no finite total, if that is known without its law."""
        return None

    def _values(self) -> list[np.ndarray]:
        symbolic = unknowns(self.params)
        if symbolic:
            raise ValueError(
                f"The density depends on {listing(symbolic)}, but draws and moments need numeric parameters. "
                "Pass numbers, or use sample_posterior_predictive."
            )
        return evaluate(self.params)

    def response_shape(self) -> tuple[tuple[int, ...], int | None]:
        """Return the rows, as () or (n,), and the dimension that numeric parameters imply."""
        # Any parameters after those of the signature hold for all rows.
        shapes = [v.shape[: v.ndim - axes] for v, axes in zip(self._values(), self.signature.values(), strict=False)]
        try:
            shape = np.broadcast_shapes(*shapes, self.support.shape)
        except ValueError:
            shape = (0, 0, 0)
        if not self.multivariate <= len(shape) <= 1 + self.multivariate:
            found = listing(f"{name} {v.shape}" for name, v in zip(self.signature, self._values(), strict=False))
            raise DataError(
                f"The shapes of {found} and of the bounds do not describe one set of rows. Give each a single "
                "value or one for each row, and flatten an (n, 1) column."
            )
        return (shape[:-1], shape[-1]) if self.multivariate else (shape, None)

    def numeric_logp(self, dimension: int | None) -> LogDensity:
        """Return `logp` as a function of arrays."""
        self._values()
        return on_arrays(self.logp, self.tensors, dimension)

    def law(self) -> Law:
        """Return the normalised distribution at numeric parameters."""
        rows, dimension = self.response_shape()
        shape = (rows or (1,)) + (() if dimension is None else (dimension,))
        if isinstance(self.support, Box):
            return self._law(shape, *self.support.limits(shape))
        return MarkovLaw(partial(MoveChains, self._logp_of_copies(dimension), self.support), shape)

    def _logp_of_copies(self, dimension: int | None) -> StackedLogDensity:
        """This leaves out PyMC's constraints on the parameters, which `response_shape` and `numeric_logp` check."""
        bound = self.bind(dimension)
        return on_arrays(bound.logp, bound.tensors, dimension, of_copies=True)

    def _law(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> Law:
        if len(shape) == 1:
            return self._univariate_law(self._logp_of_copies(None), lower, upper)
        if self.support.discrete and np.prod((upper - lower + 1).max(axis=0)) <= _MOST_STATES:
            return enumerate_box(self.numeric_logp(shape[1]), lower, upper)
        return MarkovLaw(partial(CoordinateChains, self._change(shape[1]), self.box), shape)

    def _change(self, dimension: int) -> Change:
        """Return the change in logp that a new value of one coordinate makes, for Markov chains."""
        logp = self._logp_of_copies(dimension)
        return lambda y, j, values: logp(np.where(np.arange(dimension) == j, values[..., None], y)) - logp(y)

    def _univariate_law(self, logp: StackedLogDensity, lower: np.ndarray, upper: np.ndarray) -> Table | Quadrature:
        return tabulate(logp, lower, upper) if self.support.discrete else Quadrature(logp, lower, upper)

    def conditional_law(self, y: np.ndarray, coordinate: int) -> UnivariateLaw:
        """Return the law of one column of y given the others; for one response, its own law."""
        if y.ndim == 1:
            return self._single_law()
        # Among the copies below, a broken constraint would read as no mass. Here it raises its own error.
        self.numeric_logp(y.shape[1])(y)
        logp = self._logp_of_copies(y.shape[1])
        chosen = np.arange(y.shape[1]) == coordinate
        lower, upper = (bound[:, coordinate] for bound in self.box.limits(y.shape))
        return self._univariate_law(lambda values: logp(np.where(chosen, values[..., None], y)), lower, upper)

    def resultant(self) -> np.ndarray:
        """Return each row's mean of exp(i y), for one angle and numeric parameters."""
        return resultants(self._logp_of_copies(None), (self.response_shape()[0] or (1,))[0])

    def _single_law(self) -> UnivariateLaw:
        if isinstance(self.support, Circle) and self.response_shape()[1] is None:
            return AngleLaw(self._logp_of_copies(None), self.resultant())
        as_box(self.support)
        law = self.law()
        if not isinstance(law, UnivariateLaw):
            raise ValueError("Moments and probabilities need a single response. Average draws from simulate instead.")
        return law

    def _by_row(self, values: np.ndarray, y: Any = 0.0) -> Any:
        return values.reshape(np.broadcast_shapes(self.response_shape()[0], np.shape(y)))[()]

    def mean(self) -> Any:
        """Return each row's mean, for one response and numeric parameters.

        Returns
        -------
        float, or array of shape (n,)

        Examples
        --------
        >>> print(pms.CMP(np.log([2, 5]), nu=1).mean().round(3))  # Poisson
        [2. 5.]
        """
        return self._by_row(self._single_law().moments()[0])

    def variance(self) -> Any:
        """Return each row's variance, for one response and numeric parameters.

        Returns
        -------
        float, or array of shape (n,)

        Examples
        --------
        >>> print(pms.NegativeBinomial(np.log(4), alpha=2).variance().round(3))  # 4 + 4**2 / 2
        12.0
        """
        return self._by_row(self._single_law().moments()[1])

    def log_probability(self, y: np.ndarray) -> np.ndarray:
        """Return each row's normalised log density or mass at y, for numeric parameters.

        It needs a `log_normaliser`, or else one response on a box or a circle.
        """
        if self.has_normaliser:
            (total,) = evaluate([self.log_normaliser()])
        else:
            box = Interval(-np.pi, np.pi) if isinstance(self.support, Circle) else self.box
            limits = box.limits(self.response_shape()[0] or (1,))
            total = self._univariate_law(self._logp_of_copies(None), *limits).log_total
        y = y if isinstance(self.support, Box) else evaluate([self.support.canonical(pt.constant(y))])[0]
        return self.numeric_logp(y.shape[1] if y.ndim == 2 else None)(y) - total

    def cdf(self, y: Any) -> Any:
        """Return P(Y <= y), for one response and numeric parameters.

        Parameters
        ----------
        y : float or array
            If the parameters differ by row, its last axis runs over the rows.

        Returns
        -------
        float or array

        Examples
        --------
        >>> print(pms.TruncatedNormal(0, 1, lower=0).cdf([1, 1.96]).round(3))
        [0.683 0.95 ]
        """
        return self._by_row(self._single_law().cdf(as_floats(y, "y")), y)

    def pmf(self, y: Any) -> Any:
        """Return P(Y = y), for one count and numeric parameters.

        Parameters
        ----------
        y : float or array
            If the parameters differ by row, its last axis runs over the rows.

        Returns
        -------
        float or array

        Examples
        --------
        >>> print(pms.CMP(np.log(0.5), nu=0).pmf([0, 1, 2]).round(3))  # geometric
        [0.5   0.25  0.125]
        """
        law = self._single_law()
        if not isinstance(law, DiscreteLaw):
            raise ValueError("A continuous density has no pmf. Use cdf.")
        return self._by_row(law.pmf(as_floats(y, "y")), y)


def warn_if_approximate(law: Law) -> None:
    """Say so when a law has no exact sampler."""
    if not law.exact:
        report(
            "approximate",
            "This density has no exact sampler, so the draws are approximate: each ends a Markov chain, which "
            "can miss distant modes.",
            ApproximationWarning,
        )


def simulate(density: BaseDensity, *, size: int | tuple[int, ...] | None = None, random_seed: Any = None) -> np.ndarray:
    """Draw from a density whose parameters are numbers.

    Draws are exact for `CMP`, the truncated Gaussians, `Dirichlet`, the von Mises densities, an `OrdinalGraph` of up
    to 65,536 states and other small sets of `Integers`. Any other single response on `Reals`, `Interval` or `Integers`
    is drawn by inverting its distribution function, computed to 1e-8. The rest use Markov chains. They give an
    `ApproximationWarning`, and a `ReliabilityWarning` if the chains have not mixed.

    Parameters
    ----------
    density : density
    size : int or tuple of int, optional
        The shape of the result, as in NumPy; several responses add a last axis. By default there is
        one draw per row. With n rows, ``size=(m, n)`` gives m draws of each.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    numpy.ndarray
        Of int64 for counts, otherwise float64.

    Examples
    --------
    >>> draws = pms.simulate(pms.MeanCMP(np.log([2, 5]), nu=1.5), size=(100_000, 2), random_seed=1)
    >>> print(draws.shape, draws.mean(axis=0).round(1))
    (100000, 2) [2. 5.]
    """
    if not isinstance(density, BaseDensity):
        raise TypeError(f"simulate takes a density such as CMP(log_lam, nu); got {type(density).__name__}.")
    rows, dimension = density.response_shape()
    shape = rows if size is None else tuple(np.atleast_1d(size).tolist())
    if rows not in ((), (1,), shape[-1:]):
        raise ValueError(f"The density has {rows[0]} rows, so size must end in {rows[0]}, as in (10, {rows[0]}).")
    law = density.law()
    warn_if_approximate(law)
    draws = law.draw(np.random.default_rng(random_seed), shape or (1,))
    draws = draws.reshape(shape + (() if dimension is None else (dimension,)))
    if not density.support.discrete:
        return draws
    if (np.abs(draws) > LARGEST_COUNT).any():
        raise ValueError("The counts exceed 2^53, the limit up to which they are held exactly. Check the parameters.")
    return draws.astype(np.int64)
