"""What `Regression` needs of a family on one data set, and the regression that first guesses come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import check_size
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.custom import Weighted
from pymc_scorematch.design.matrix import solve_roughly
from pymc_scorematch.design.rows import Covariates, Rows
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.engine.sources import LinearProblem, Node
from pymc_scorematch.engine.space import Space
from pymc_scorematch.labels import Layout
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.predictors.priors import Prior, create_variables

# Among the variables, what group effects add to the linear predictor.
SHIFT = "group effects"
# The variable that holds each formula's coefficients. Those of `formulas=` have their formula's key.
_VARIABLES = {"": "beta", "dispersion": "gamma", "zero_inflation": "delta", "hurdle": "delta", "edges": "interaction"}


@dataclass(frozen=True)
class SizeBias:
    """Applies a sampling weight to a density. Unlike a closure, it is equal for equal weights."""

    log_weight: Callable[..., TensorVariable]

    def __call__(self, density: BaseDensity) -> BaseDensity:
        return Weighted(density, self.log_weight)


def least_squares(covariates: Covariates, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Regress some values less the offset on x, and return the coefficients, the fit and the residuals."""
    beta = solve_roughly(covariates.x, values - covariates.offset)
    fitted = covariates.x @ beta.T + covariates.offset
    return beta, fitted, values - fitted


class BaseFamily(Space, ABC):
    """A family for one data set: its density and priors, and the space that its fast fit works in.

    `variables` must be analytic in theta, because its derivatives are taken by complex step.
    """

    discrete: bool
    # Whether the density declares that its assumptions need no check.
    is_regular = True
    # Whether the means of several responses are exact, as they are if there are few states.
    enumerable = False
    # Whether the responses are angles, whose mean is a direction.
    is_angle_valued = False
    # Whether `edges=` can give the interactions a formula.
    has_edges = False
    # The parameters of several responses to which `formulas=` can give one.
    with_formulas: ClassVar[tuple[str, ...]] = ()
    # Whether `nodes` describes it. If not, it is fitted as a PyMC model.
    has_nodes = True
    # The widest bounds of several responses.
    limits: ClassVar[tuple[Any, Any]] = (0, np.inf)
    reader: ClassVar[type[Rows]] = Rows
    # The reader for missing="integrate", if the family has that.
    incomplete_reader: ClassVar[type[Rows] | None] = None

    def __init__(
        self,
        rows: Rows,
        size_bias: SizeBias | None,
        dims: dict[str, tuple[str, ...]],
        coords: Mapping[str, Sequence[str]],
    ) -> None:
        self.size_bias = size_bias
        self.layout = Layout(dims, {"coef": rows.location.names, **coords})
        self.free = list(dims)

    def _set_box(self, start: Sequence[Any], labels: list[str] | None = None) -> None:
        """Set the start, with no bounds yet. Unless it has other `labels`, theta holds the free variables."""
        self.labels = labels or self.layout.labels(self.free)
        check_size(len(self.labels))
        self.start = np.concatenate([np.ravel(part) for part in start])
        self.lower, self.upper = np.full((2, len(self.labels)), [[-np.inf], [np.inf]])

    @cached_property
    def _indices(self) -> dict[str, np.ndarray]:
        """The positions of each free variable in a theta that holds them."""
        positions = self.layout.unflatten(np.arange(len(self.start)), self.free)
        return {name: np.atleast_1d(index) for name, index in positions.items()}

    def effect_scale(self, rows: Rows) -> float:
        """Return the scale of the prior of a group sd, which is 1 on the log of a mean."""
        return 1.0

    @property
    def coordinates(self) -> list[str] | None:
        """The free variables that the model has under the default priors, if they make up theta as they are."""
        return self.free

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The slot of each parameter after the first, by its name."""
        return {}

    @property
    def guess(self) -> dict[str, np.ndarray]:
        """The variables at the start. A fit through the PyMC model starts there too, and not at the priors' centre."""
        return self.variables(self.start)

    def coefficients(self, rows: Rows) -> Iterator[tuple[str, str, dict[str, list[int]]]]:
        """Yield each formula's variable, its name, and the places of each term along the variable's last axis.

        The main formula has no name.
        """
        for key, design in {"": rows.location, **rows.others}.items():
            name = _VARIABLES.get(key, key)
            if name not in self.layout.dims:
                continue
            terms: dict[str, list[int]] = {}
            for place, label in enumerate(self.layout.coords[self.layout.dims[name][-1]]):
                terms.setdefault(design.term_of[label], []).append(place)
            yield name, key.removeprefix("beta_"), terms

    def prepare(self, rows: Rows, loss: Loss) -> None:
        """Learn the chosen loss's `starting_loss`, for first guesses and for nodes that depend on its steps."""

    def check_estimable(self, rows: Rows, use_prior: bool) -> None:
        """Name what the data cannot estimate, where that is known before any fit."""

    def explain_failure(self, rows: Rows) -> None:
        """Raise an error that names why a fit has failed, if the family can find that out."""

    def check_link(self, rows: Rows, variables: Mapping[str, Any]) -> None:
        """Report coefficients that lie where the link no longer lets the data measure them."""

    def check_estimate(self, problem: Problem, theta: np.ndarray, units: Units) -> None:
        """Report the reasons to doubt an estimate that only this family knows, given its `problem`."""

    def block_nodes(self, covariates: Covariates, y: np.ndarray, rows: slice | np.ndarray) -> list[Node]:
        """Return the `nodes` of some of the rows."""
        return self.nodes(covariates.take(rows), y)

    def problem(self, covariates: Covariates, term: TermData) -> LinearProblem:
        """Return the problem of the fast fit."""
        problem = LinearProblem(self, term, partial(self.block_nodes, covariates), partial(self.density, covariates))
        problem.is_regular = self.is_regular
        return problem

    def variables(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return self.layout.unflatten(theta.copy(), self.free)

    def push(self, theta: np.ndarray, directions: np.ndarray) -> dict[str, np.ndarray]:
        moved = [self.variables(theta + 1e-20j * direction) for direction in directions.T]
        return {name: np.array([np.ravel(point[name]).imag for point in moved]).T * 1e20 for name in self.layout.dims}

    def linear(self, variables: Mapping[str, Any], covariates: Covariates) -> Any:
        """Return the linear predictor. Here and below, variables may be arrays or tensors."""
        linear = covariates.x @ variables["beta"].T
        linear = linear + covariates.offset if covariates.offset.any() else linear
        return linear + variables[SHIFT] if SHIFT in variables else linear

    def density(self, covariates: Covariates, variables: Mapping[str, Any]) -> BaseDensity:
        """Return the density of the recorded responses."""
        base = self._base(variables, covariates, *covariates.bounds())
        return base if self.size_bias is None else self.size_bias(base)

    def trial_density(self, covariates: Covariates) -> BaseDensity:
        """Return a density on which to check assumptions and choose a loss.

        Unless it is regular, its variables are free to move about the start, whose zeros may hide a pole.
        """
        start = self.variables(self.start)
        if not self.is_regular:
            start = {name: value + (pt.tensor(shape=value.shape, dtype="float64") - 1) for name, value in start.items()}
        return self.density(covariates, start)

    def create_variables(self, rows: Rows, priors: Mapping[str, Any]) -> dict[str, TensorVariable]:
        """Create the family's variables in the current model."""
        return create_variables(self._default_priors(rows), priors, self.layout.dims)

    @abstractmethod
    def _base(self, variables: Mapping[str, Any], covariates: Covariates, lower: Any, upper: Any) -> BaseDensity:
        """Return the density before any size bias."""

    @abstractmethod
    def _default_priors(self, rows: Rows) -> dict[str, Prior]:
        """Return the prior of each free variable of the model."""

    def nodes(self, covariates: Covariates, y: np.ndarray) -> list[Node]:
        """Describe each response given the others, by linear predictors."""
        raise NotImplementedError("This family has no linear predictor for each response given the others.")


def bounds_present(covariates: Covariates) -> tuple[bool, bool]:
    """Say whether any row has a lower bound, and an upper one."""
    return bool(np.isfinite(covariates.lower).any()), bool(np.isfinite(covariates.upper).any())


def log_count(y: np.ndarray) -> np.ndarray:
    """Return a rough log rate for each count."""
    return np.log(y + 0.5)
