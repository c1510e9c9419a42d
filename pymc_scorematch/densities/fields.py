"""Markov fields: any density of a row, tilted by the responses of that row's neighbours."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError, ImproperDensityError
from pymc_scorematch.graphs import Graph, colours
from pymc_scorematch.laws.base import Law, UnivariateLaw
from pymc_scorematch.laws.markov import FieldChains, MarkovLaw
from pymc_scorematch.supports.base import Support
from pymc_scorematch.supports.box import Box
from pymc_scorematch.supports.shapes import Circle, Sphere
from pymc_scorematch.symbolic.program import Program, evaluate

Pair = Callable[[TensorVariable, TensorVariable], TensorVariable]
# Each site keeps as many places for neighbours as the busiest needs. This many fill about 2 GB.
_MOST_PLACES = 100_000_000
_POWER_STEPS = 50
# A pair function is tried on so many responses.
_TRIED = 500
# No density with a finite total still rises so many times further out than its responses lie.
_FAR = 1e3


def is_count(support: Support) -> bool:
    """Say whether a support holds whole numbers from 0 or more, without end."""
    if not (isinstance(support, Box) and support.discrete):
        return False
    lower, upper = support.limits()
    return bool((lower >= 0).all() and np.isinf(upper).all())


def _padded(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's neighbours and their weights, in a line. It is filled up with the site itself, at weight 0."""
    degrees = np.diff(matrix.indptr)
    if len(degrees) * degrees.max(initial=0) > _MOST_PLACES:
        raise DataError(f"A site has {degrees.max():,} neighbours, too many for so large a field. Use nearer ones.")
    is_filled = np.arange(degrees.max(initial=1)) < degrees[:, None]
    places, weights = np.indices(is_filled.shape)[0], np.zeros(is_filled.shape)
    places[is_filled], weights[is_filled] = matrix.indices, matrix.data
    return places, weights


class Site(BaseDensity):
    """The rows of a `Field`, each given its neighbours. Its parameters follow those of the base."""

    _base: BaseDensity
    _pair: Pair | None
    _is_count: bool
    centre: Any

    def _parts(self) -> tuple[BaseDensity, TensorVariable, TensorVariable, TensorVariable, TensorVariable]:
        """Return the base, the coupling, the root, and the neighbours' weights and responses."""
        *own, coupling, root, weights, values = self.params
        return self._base.with_tensors([*own, *self.support.tensors]), coupling, root, weights, values

    def __repr__(self) -> str:
        return f"Field of {self._parts()[0]!r}"

    @property
    def is_regular(self) -> bool:  # type: ignore[override]
        return self._base.is_regular and self._pair is None

    @property
    def edge_advice(self) -> str | None:  # type: ignore[override]
        return self._base.edge_advice

    def _statistic(self, y: TensorVariable) -> TensorVariable:
        return pt.sqrt(y) if self._is_count else self.support.canonical(y)

    def _paired(self, first: TensorVariable, second: TensorVariable) -> TensorVariable:
        if self._pair is not None:
            if not isinstance(paired := self._pair(first, second), TensorVariable):
                raise TypeError("pair(a, b) must return a PyTensor tensor. For a == b write pt.eq(a, b).")
            return paired
        if isinstance(self.support, Circle):
            return pt.cos(first - second)
        centre = 0 if self.centre is None else self.centre
        product = (self._statistic(first) - centre) * (self._statistic(second) - centre)
        return product if first.ndim == 2 else product.sum(axis=2)

    def _pull(self, y: TensorVariable, weights: TensorVariable, values: TensorVariable) -> TensorVariable:
        return (weights * self._paired(y[:, None], values)).sum(axis=1)

    def logp(self, y: TensorVariable) -> TensorVariable:
        base, coupling, root, *neighbours = self._parts()
        joined = base.logp(y) + coupling * self._pull(y, *neighbours)
        return joined + root * pt.sqrt(y) if self._is_count else joined

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        if y.ndim == 2:
            return super().log_ratio(y, step, inside)
        (base, coupling, root, *neighbours), moved = self._parts(), pt.switch(inside, y + step, y)
        ratio = base.log_ratio(y, step, inside) + coupling * (
            self._pull(moved, *neighbours) - self._pull(y, *neighbours)
        )
        return ratio + root * (pt.sqrt(moved) - pt.sqrt(y)) if self._is_count else ratio

    def response_shape(self) -> tuple[tuple[int, ...], int | None]:
        rows, dimension = self._parts()[0].response_shape()
        (weights,) = evaluate(self.params[-2:-1])
        if rows not in ((), (1,), weights.shape[:1]):
            raise DataError(f"The graph has {len(weights)} sites, and the base has parameters for {rows[0]} rows.")
        return weights.shape[:1], dimension


class Field(Site):
    r"""A Markov random field: each row depends on its neighbours in a graph.

    .. math:: \log p(y) = \sum_i f(y_i) + \text{coupling} \sum_{i<j} w_{ij}\, \text{pair}(y_i, y_j)

    Each row's loss is that of its density given its neighbours. Standard errors and posteriors allow for
    dependence between neighbours, and `simulate` draws whole fields.

    Parameters
    ----------
    base : density
        Its log density is f. It may have any support.
    W : sparse or dense matrix, or a graph of networkx or libpysal
        Symmetric, with a node for each row. A graph's nodes must be labelled 0, 1, 2 and so on.
    coupling : float or tensor
        How strongly neighbours depend on each other. A positive value makes them alike.
    pair : callable, optional
        A symmetric PyTensor function of two responses and nothing else, such as ``pt.eq`` for a Potts model. It
        broadcasts, and sums over the last axis of several columns. The default is (s(a) - c)(s(b) - c), where s is
        the response, or for counts its square root. For angles and directions, pair is the cosine between them.
    root : float or tensor
        For counts, the coefficient of a further term sqrt(y). Without it, the coupling must account for the shape of
        each count's marginal distribution as well as for the dependence.
    centre : float, optional
        The c of the default pair. By default it is the mean of s in the data, or 0 in `simulate`.

    References
    ----------
    Besag (1974), "Spatial Interaction and the Statistical Analysis of Lattice Systems", JRSS B 36.

    Examples
    --------
    The autologistic model, on a 20 by 20 grid:

    >>> W = pms.neighbours(np.argwhere(np.ones((20, 20))))
    >>> y = np.arange(400) % 19 < 9  # diagonal stripes
    >>> with pm.Model():
    ...     field = pms.Field(pms.Bernoulli(pm.Flat("logit")), W, pm.Flat("coupling"))
    ...     term = pms.score_matching("y", field, observed=y)
    ...     print(pms.fit_map().summary()["estimate"].round(2).to_dict())
    {'logit': -0.26, 'coupling': 2.88}
    """

    default_loss: ClassVar = "efficient"

    def __init__(
        self, base: BaseDensity, W: Any, coupling: Any, pair: Pair | None = None, *, root: Any = 0, centre: Any = None
    ) -> None:
        if not isinstance(base, BaseDensity) or isinstance(base, Site) or not (pair is None or callable(pair)):
            raise TypeError("Field takes a density of one row, a graph and a coupling, as in Field(CMP(...), W, 0.2).")
        vars(self)["graph"] = Graph.of(W, "W").plain("W")
        self._places, weights = _padded(self.graph)
        self._base, self._pair, self._is_count, self._is_observed = base, pair, is_count(base.support), False
        self.centre = 0 if isinstance(base.support, Circle | Sphere) else centre
        if not self._is_count and not (np.isscalar(root) and root == 0):
            raise ValueError("root is for counts without an upper bound. Leave it out.")
        numbers = as_tensor(coupling, "coupling"), as_tensor(root, "root")
        if any(number.ndim for number in numbers):
            raise DataError("coupling and root must be single numbers. For stronger pairs, give W larger weights.")
        super().__init__([*base.params, *numbers, pt.constant(weights), pt.constant(0 * weights)], base.support)

    def bind(self, dimension: int | None) -> "Field":
        other = copy.copy(self)
        other._base = base = self._parts()[0].bind(dimension)
        return other.with_tensors([*base.params, *self.params[-4:], *self.support.tensors])

    def at_sites(self, y: TensorVariable) -> "Field":
        """Return the field whose neighbours have the responses y."""
        (values,), other = evaluate([y]), copy.copy(self)
        if len(values) != len(self._places):
            raise DataError(
                f"W has {len(self._places)} sites, and the response has {len(values)} rows. Give it one each."
            )
        if self.centre is None:
            other.centre = evaluate([self._statistic(y)])[0].mean(axis=0)
        other._is_observed = True
        other = other.with_tensors([*self.params[:-1], y[pt.constant(self._places)], *self.support.tensors])
        if self._pair is not None:
            other._check_pair(values)
        return other

    def _check_pair(self, values: np.ndarray) -> None:
        first, second = (as_tensor(some[:_TRIED, None], "y") for some in (values, values[::-1]))
        forth, back = evaluate([self._paired(first, second), self._paired(second, first)])
        if forth.shape != (len(values[:_TRIED]), 1) or not np.allclose(forth, back):
            raise ValueError("pair(a, b) must give one number for each two responses, and the same as pair(b, a).")

    def observing(self, y: TensorVariable) -> tuple[BaseDensity, TensorVariable]:
        # A replicate of the bootstrap puts other responses in this variable, and so at the neighbours.
        y = pytensor.shared(y.data, shape=y.type.shape) if isinstance(y, Constant) else y
        return self.at_sites(y), y

    @property
    def responses_read(self) -> list[TensorVariable]:
        return [self.params[-1]]

    def given_neighbours(self) -> Site:
        site = Site.__new__(Site)
        vars(site).update(vars(self))
        return site

    def _single_law(self) -> UnivariateLaw:
        return self.given_neighbours()._single_law()

    def _local(self, dimension: int | None, share: float = 1) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """Return each site's log density at some targets, given copies of the field and with a `share` of its pairs."""
        base, *tensors = self._parts()
        coupling, root, weights = evaluate(tensors[:3])
        rest = () if dimension is None else (dimension,)
        y, near, values = (
            pt.tensor(shape=shape, dtype="float64") for shape in ((None, *rest), (None, None), (None, None, *rest))
        )
        pull, alone = Program([[y, near, values]], [self._pull(y, near, values)]), base._logp_of_copies(dimension)

        def local(fields: np.ndarray, targets: np.ndarray) -> np.ndarray:
            about = fields[:, self._places].reshape(-1, weights.shape[1], *rest)
            (pulls,) = pull(targets.reshape(-1, *rest), np.tile(weights, (len(fields), 1)), about)
            joined = alone(targets) + share * coupling * pulls.reshape(len(fields), -1)
            return joined + root * np.sqrt(targets) if self._is_count else joined

        return local

    def objection(self) -> str | None:
        """Follow the pattern of sites that the coupling favours most, far out, and see whether the density rises."""
        if not isinstance(self.support, Box) or np.isfinite(self.support.diameter) or self.response_shape()[1]:
            return None
        coupling, _, _, values = evaluate(self.params[-4:])
        pattern = np.ones(len(values)) if coupling > 0 else np.where(colours(self.graph) == 0, 1.0, -1.0)
        longest = self.graph.sum(axis=1).max() or 1
        for _ in range(_POWER_STEPS):
            pattern = np.sign(coupling) * (self.graph @ pattern) + longest * pattern
            pattern /= np.abs(pattern).max()
        far = _FAR * (1 + np.abs(values).max()) * np.array([[1], [2], [-1], [-2]]) * pattern
        fields = self.box.clip(far * np.abs(far) if self._is_count else far)
        with np.errstate(all="ignore"):
            heights = self._local(None, 0.5)(fields, fields).sum(axis=1).reshape(2, 2)
        if not (heights[:, 1] > heights[:, 0]).any():
            return None
        return (
            f"The field has no finite total: with a coupling of {float(coupling):.3g}, neighbours pull each other "
            "outward faster than their density falls. A trend that the covariates lack can do this. Add it to them, or "
            "pass the graph as neighbours= alone."
        )

    def _starts(self, dimension: int | None, rng: np.random.Generator) -> np.ndarray:
        """Return some responses: those of the data, or else draws from the base."""
        base, *_, values = self._parts()
        if self._is_observed:
            return evaluate([values])[0][:, 0]
        rows = len(self._places)
        if dimension is not None:
            return self.support.starts(rng, (rows, dimension))
        return base.law().draw(rng, (rows,)) if isinstance(self.support, Box) else self.support.starts(rng, (rows,))

    def law(self) -> Law:
        rows, dimension = self.response_shape()
        if self._pair is not None:
            self._check_pair(self._starts(dimension, np.random.default_rng(0)))
        if objection := self.objection():
            raise ImproperDensityError(objection)
        chains = partial(
            FieldChains, self._local(dimension), colours(self.graph), partial(self._starts, dimension), self._for_all()
        )
        return MarkovLaw(chains, rows if dimension is None else (*rows, dimension))

    def _for_all(self) -> Support:
        """Return the support with one set of bounds, which then serves any number of copies of the rows."""
        if not isinstance(self.support, Box) or self.response_shape()[1]:
            return self.support
        bounds = [np.unique(bound) for bound in self.support.limits()]
        if any(len(bound) > 1 for bound in bounds):
            raise ValueError("A field can be drawn only if all its sites have the same bounds.")
        return self.support.with_tensors([pt.constant(bound[0]) for bound in bounds])
