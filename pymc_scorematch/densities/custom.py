"""Densities that the user writes: a function of the response, a PyMC distribution, or a sampling weight."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable, ancestors, graph_inputs
from pytensor.tensor import TensorConstant, TensorVariable
from pytensor.tensor.basic import ARange
from pytensor.tensor.subtensor import Subtensor

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.compat import ParameterValueError, natural_bounds
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError
from pymc_scorematch.laws.base import LogDensity
from pymc_scorematch.numerics.matrices import ROUNDING
from pymc_scorematch.supports.base import Support
from pymc_scorematch.supports.box import Integers, Interval
from pymc_scorematch.symbolic.program import evaluate
from pymc_scorematch.symbolic.structure import readers, substitute, unknowns, unlabelled
from pymc_scorematch.symbolic.tracing import Template, response_placeholder, trace


def _as_parameter(value: Any) -> TensorVariable:
    """Keep arrays of whole numbers as they are, since they may be indices."""
    if isinstance(value, Variable):
        return unlabelled(value)
    if np.ndim(value) and np.asarray(value).dtype.kind in "iu":
        return pt.constant(np.asarray(value, dtype="int64"))
    return as_tensor(value, "a parameter")


def _dimension_of(dist: TensorVariable) -> int | None:
    """Return how many responses a multivariate distribution has, if that is known."""
    if dist.owner.op.ndim_supp != 1:
        return None
    if dist.type.shape[-1] is not None or unknowns(dist.owner.inputs):
        return dist.type.shape[-1]
    return evaluate([support_point(dist)])[0].shape[-1]


def _lengths(arrays: list[np.ndarray]) -> list[int]:
    return sorted({len(array) for array in arrays if array.ndim} - {0, 1}, reverse=True)


def _counts_rows(graph: TensorVariable, y: TensorVariable) -> bool:
    """Say whether a graph has a range or a slice that depends on y, as in table[pt.arange(y.shape[0]), y]."""
    inner = set(readers([graph], [y]))
    nodes = (variable.owner for variable in inner if variable.owner is not None)
    return any(isinstance(node.op, ARange | Subtensor) and inner.intersection(node.inputs[1:]) for node in nodes)


class Density(BaseDensity):
    """Any unnormalised log density.

    Parameters
    ----------
    logp : callable
        ``logp(y, *params)`` in PyTensor operations. y has shape (n,) or (n, d), and the result (n,).
        Row i of the result may read only row i of y. If it is not differentiable in y, use ``loss="moves"``.
    *params : tensors or arrays
        Passed on to `logp`, which may also close over model variables.
    support : Support
        Where the density is positive, such as ``Reals()``, ``Integers()``, ``Circle()`` or ``Simplex()``.
    dimension : int, optional
        The number of responses d, for `simulate` when the parameters' shapes do not reveal it.

    Examples
    --------
    >>> quartic = pms.Density(lambda y, a: -a * y**4, 1.0, support=pms.Reals())
    >>> print(quartic.variance().round(3))  # Gamma(3/4) / Gamma(1/4)
    0.338
    """

    def __init__(
        self,
        logp: Callable[..., TensorVariable],
        *params: Any,
        support: Support,
        dimension: int | None = None,
    ) -> None:
        if not callable(logp):
            raise TypeError("logp must be a function logp(y, *params). For a PyMC distribution use Density.from_dist.")
        super().__init__([_as_parameter(value) for value in params], support)
        self._logp, self._dimension = logp, dimension

    @classmethod
    def from_dist(cls, dist: TensorVariable, support: Support | None = None) -> "Density":
        """Wrap an unregistered PyMC distribution, such as ``pm.Gamma.dist(alpha, beta)``.

        Parameters
        ----------
        dist : tensor
            The result of a distribution's ``.dist(...)``.
        support : Support, optional
            A part of the distribution's support, to truncate it. By default the whole of a continuous
            support, or the integers from 0. It must be given if that is no box, as for a Dirichlet.

        Returns
        -------
        Density

        Examples
        --------
        >>> tail = pms.Density.from_dist(pm.Exponential.dist(2.0), pms.Interval(lower=3))
        >>> print(tail.mean().round(3))  # 3 + 1/2
        3.5
        """
        if not isinstance(dist, Variable) or not hasattr(getattr(dist.owner, "op", None), "ndim_supp"):
            raise TypeError("from_dist takes the result of .dist(...), as in pm.Gamma.dist(alpha, beta).")
        discrete = not dist.dtype.startswith("float")
        if support is None:
            support = Integers() if discrete else Interval(*natural_bounds(dist))
        if discrete and not support.discrete:
            raise ValueError("The distribution is discrete, so its support must be Integers(...).")
        # pm.logp may copy the graph under a derived distribution, and must not copy the model's variables.
        model = pm.Model.get_context(error_if_none=False)
        registered = set() if model is None else set(model.root.basic_RVs)
        stand_ins = {variable: variable.type() for variable in ancestors(dist.owner.inputs) if variable in registered}
        (detached,) = substitute([dist], stand_ins)

        def logp(y: TensorVariable) -> TensorVariable:
            graph = pm.logp(detached, pt.cast(y, dist.dtype))
            # PyMC 5 leaves a distribution's unnamed components in the graph, to read their shapes.
            components = [rv for rv in unknowns([graph]) if rv.owner and rv.name is None]
            (graph,) = substitute([graph], {rv: pt.cast(support_point(rv), rv.dtype) for rv in components})
            return substitute([graph], {stand_in: variable for variable, stand_in in stand_ins.items()})[0]

        return cls(logp, support=support, dimension=_dimension_of(dist))

    def logp(self, y: TensorVariable) -> TensorVariable:
        try:
            return self._logp(y, *self.params)
        except (TypeError, AttributeError, ValueError, NotImplementedError) as error:
            if isinstance(self._logp, Template):
                raise
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(
                f"logp failed on a symbolic y: {error}. Its arguments are PyTensor tensors, on which most functions "
                "of NumPy, SciPy and math, and Python's if, do not work. Use those of pytensor.tensor or pm.math, as "
                "in pt.sum(x, axis=1) for np.sum, pt.switch for np.where and pt.eq for ==."
            ) from error

    def bind(self, dimension: int | None) -> "Density":
        if isinstance(self._logp, Template):
            return self
        template, params = trace(self.logp, dimension)
        check_one_per_row(template.output, "logp")
        return Density(template, *params, support=self.support, dimension=dimension)

    def numeric_logp(self, dimension: int | None) -> LogDensity:
        return BaseDensity.numeric_logp(self.bind(dimension), dimension)

    def _rows(self, dimension: int | None) -> tuple[int, ...]:
        """Find the rows by trying a response of one row, and then of each length among the parameters."""
        implied = self.support.shape
        traced = self.bind(dimension)
        logp = traced.numeric_logp(dimension)

        def at(response: float, length: int) -> np.ndarray:
            return logp(np.full((length,) if dimension is None else (length, dimension), response))

        def rows(length: int) -> tuple[int, ...]:
            shape = np.broadcast_shapes(at(1.0, length).shape, implied if dimension is None else implied[:-1])
            return () if shape == (1,) else shape

        def takes(length: int) -> bool:
            with suppress(ValueError, AssertionError, IndexError):
                return rows(length) == (length,)
            return False

        def differs(response: float, length: int) -> bool:
            with suppress(ValueError, AssertionError, IndexError):
                found = at(response, length)
                return not np.allclose(found, found[0], rtol=ROUNDING, atol=0, equal_nan=True)
            return False

        values, y = traced._values(), response_placeholder(dimension)
        graph = traced.logp(y)
        if _counts_rows(graph, y):
            # A short response would pass for a table's first rows. So the rows are those of the longest that passes.
            constants = [each.data for each in graph_inputs([graph]) if isinstance(each, TensorConstant)]
            for length in _lengths([*values, *constants]):
                if takes(length) and not takes(length + 1):
                    return (length,)
                # A table that is read in a cycle takes any length, and shows only in its rows' values.
                if any(differs(response, length) for response in (1.0, 0.0, 2.0)):
                    return rows(length)
        *lengths, last = [1, *_lengths(values)]
        for length in lengths:
            with suppress(ValueError, AssertionError):
                return rows(length)
        return rows(last)

    def response_shape(self) -> tuple[tuple[int, ...], int | None]:
        try:
            return self._response_shape()
        except ParameterValueError as error:
            raise DataError(f"The distribution needs {error}. Give it parameters in that range.") from error

    def _response_shape(self) -> tuple[tuple[int, ...], int | None]:
        shapes = [*(value.shape for value in self._values()), self.support.shape]
        if self._dimension is not None or isinstance(self._logp, Template):
            return self._rows(self._dimension), self._dimension
        errors = []
        dimensions = sorted({shape[-1] for shape in shapes if shape} - {1})
        for dimension in dimensions if self.support.multivariate and dimensions else [None, *dimensions]:
            try:
                return self._rows(dimension), dimension
            except (ValueError, TypeError, IndexError, AssertionError) as error:
                errors.append(error)
        if isinstance(errors[0], ParameterValueError):
            raise errors[0]
        raise DataError(
            "logp does not give one value per row for a response of shape (n,), nor for any (n, d) that the "
            f"parameters suggest. For several responses pass dimension=d to Density. For (n,) it gave: {errors[0]}"
        ) from errors[0]


def check_one_per_row(result: TensorVariable, what: str) -> None:
    """Refuse a user's function that does not return a vector."""
    if result.ndim != 1:
        found = "a scalar" if result.ndim == 0 else f"an array with {result.ndim} axes"
        raise DataError(
            f"{what} returned {found}, but must return one value per row, of shape (n,). Do not sum over rows; "
            "for several responses sum over axis=1; and flatten any (n, 1) parameter."
        )


class Weighted(BaseDensity):
    r"""A density seen through a sampling weight: :math:`\log p(y) = \log p_\text{base}(y) + \log w(y)`.

    Parameters
    ----------
    base : density
        The population's density, continuous or discrete.
    log_weight : callable
        The log of the chance that a row with response y is recorded, up to a constant, as a PyTensor
        function of shape (n,). ``pt.log`` gives length-biased sampling.

    Examples
    --------
    >>> size_biased = pms.Weighted(pms.Poisson(np.log(2), lower=1), pt.log)
    >>> print(size_biased.mean().round(3))  # 1 + Poisson(2)
    3.0
    """

    def __init__(self, base: BaseDensity, log_weight: Callable[..., TensorVariable]) -> None:
        if not isinstance(base, BaseDensity) or not callable(log_weight):
            raise TypeError("Weighted takes a density and a function of y, as in Weighted(CMP(...), pt.log).")
        super().__init__(base.params, base.support)
        self._base, self._log_weight = base, log_weight

    def __repr__(self) -> str:
        return f"Weighted {self._parts()[0]!r}"

    @property
    def default_loss(self) -> str | None:  # type: ignore[override]
        return self._base.default_loss

    @property
    def edge_advice(self) -> str | None:  # type: ignore[override]
        return self._base.edge_advice

    def _parts(self) -> tuple[BaseDensity, Density]:
        count = len(self._base.params)
        base = self._base.with_tensors([*self.params[:count], *self.support.tensors])
        return base, Density(self._log_weight, *self.params[count:], support=self.support)

    def unweighted(self) -> BaseDensity:
        return self._parts()[0].unweighted()

    def logp(self, y: TensorVariable) -> TensorVariable:
        base, weight = self._parts()
        return base.logp(y) + weight.logp(y)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        base, weight = self._parts()
        return base.log_ratio(y, step, inside) + weight.log_ratio(y, step, inside)

    def score(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        (first, second), (more_first, more_second) = (part.score(y) for part in self._parts())
        return first + more_first, second + more_second

    def bind(self, dimension: int | None) -> "Weighted":
        if isinstance(self._log_weight, Template):
            return self
        template, params = trace(self._log_weight, dimension)
        check_one_per_row(template.output, "log_weight")
        bound = Weighted(self._parts()[0].bind(dimension), template)
        return bound.with_tensors([*bound.params, *params, *self.support.tensors])

    def response_shape(self) -> tuple[tuple[int, ...], int | None]:
        rows, dimension = self._parts()[0].response_shape()
        return rows or Density(self.logp, support=self.support)._rows(dimension), dimension
