"""How a family is declared, by a user or in `families`: its density, links, first guess and defaults."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, graph_inputs
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_scorematch.compat import ParameterValueError
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.design.rows import Covariates
from pymc_scorematch.errors import check_choice, suggestion
from pymc_scorematch.predictors.base import BaseFamily
from pymc_scorematch.supports.base import Support
from pymc_scorematch.supports.box import Box
from pymc_scorematch.symbolic.derivatives import Transient
from pymc_scorematch.symbolic.program import Program, evaluate, program_of
from pymc_scorematch.symbolic.structure import present_values, shared_inputs


@dataclass(frozen=True)
class Link:
    """A link, its inverse for tensors and for arrays, the range of that inverse, and a plain value in it."""

    forward: Callable[[Any], Any]
    on_tensor: Callable[[Any], Any]
    on_array: Callable[[Any], Any]
    range: tuple[float, float]
    neutral: float

    def inverse(self, predictor: Any) -> Any:
        return (self.on_tensor if isinstance(predictor, pt.TensorVariable) else self.on_array)(predictor)


def _same(value: Any) -> Any:
    return value


LINKS = {
    "identity": Link(_same, _same, _same, (-np.inf, np.inf), 0.0),
    "log": Link(np.log, pt.exp, np.exp, (0.0, np.inf), 1.0),
    "logit": Link(special.logit, pt.sigmoid, special.expit, (0.0, 1.0), 0.5),
}


class Level(NamedTuple):
    """A further parameter's rough value, and the scale of its prior."""

    value: float
    scale: float


@dataclass(frozen=True)
class Guess:
    """Coefficients for the first parameter, the arguments of their `coefficient_prior`, and the other parameters."""

    beta: np.ndarray
    scale: float
    level: float
    centre: float
    others: Sequence[Level]


@dataclass(frozen=True, init=False, repr=False)
class Family(Transient):
    """Any density, for use in `Regression`.

    Parameters
    ----------
    make : callable
        Takes the parameters by name, as tensors with one value or one for each row, and returns a density.
        The density's support is the family's; `lower` and `upper` of `Regression` can truncate an interval.
        With d responses, as in ``"a + b + c ~ x"``, the first parameter has shape (n, d).
    **links : {"identity", "log", "logit"}
        One for each parameter. The first parameter follows the main formula, with coefficients `beta`.
        Any other is a variable of its own name and on its own scale, unless ``formulas=`` gives it
        coefficients such as `beta_shape`.

    Examples
    --------
    >>> geyser = pd.read_csv("examples/data/faithful.csv")
    >>> def gamma(mu, shape):
    ...     return pms.Density.from_dist(pm.Gamma.dist(shape, shape / mu))
    >>> reg = pms.Regression("waiting ~ eruptions", geyser, pms.Family(gamma, mu="log", shape="log"))
    >>> print(reg.fit().summary().loc["beta[eruptions]", "estimate"].round(2))
    0.16
    """

    make: Callable[..., BaseDensity]
    links: tuple[tuple[str, str], ...] = ()
    # The rest is for `built_in`. A user's `make` may hold any code, and its first parameter may mean anything.
    is_users: bool = True
    # What loss=None stands for. None leaves it to the density.
    default_loss: str | None = "efficient"
    # Gives the start and the scales of the priors, from the covariates and y. Without it they are searched for.
    guess: Callable[[Covariates, np.ndarray], Guess] | None = None
    # A parameter that is fitted as its reciprocal, so that infinity is an edge like any other.
    inverted: str | None = None
    # What to say if that parameter has no finite estimate behind a hurdle.
    hurdle_advice: str | None = None
    # Builds the predictors of several responses.
    several: type[BaseFamily] | None = None
    # Builds those of a support that is no box, if `General` will not do as it stands.
    general: Any = None

    def __init__(self, make: Callable[..., BaseDensity], **links: str) -> None:
        if not callable(make) or not links:
            raise TypeError('Family takes a function and a link for each of its parameters: Family(make, mu="log").')
        for name, link in links.items():
            check_choice(f"The link of {name}", link, LINKS)
        object.__setattr__(self, "make", make)
        object.__setattr__(self, "links", tuple(links.items()))

    @classmethod
    def built_in(cls, make: Any = None, links: Mapping[str, str] | None = None, **known: Any) -> Self:
        """Declare a family of the package, with any further fields. One for several responses alone has no `make`."""
        for name in known:
            check_choice("A field of a family", name, [field.name for field in fields(cls)])
        family = cls(make, **links or {}) if make else cls.__new__(cls)
        vars(family).update({"make": make, "is_users": False, "default_loss": None} | known)
        return family

    def __repr__(self) -> str:
        links = ", ".join(f"{name}={link!r}" for name, link in self.links)
        return f"Family({getattr(self.make, '__name__', type(self.make).__name__)}, {links})"

    @property
    def names(self) -> list[str]:
        """The parameters, in order."""
        return [name for name, _ in self.links]

    def density(self, values: Sequence[Any]) -> BaseDensity:
        """Return the density at tensors of the parameters."""
        density = self.make(**dict(zip(self.names, values, strict=True)))
        if not isinstance(density, BaseDensity):
            raise TypeError(
                f"The function of {self!r} returned {type(density).__name__}, not a density. Wrap a PyMC "
                "distribution in Density.from_dist, and a log density in Density."
            )
        return density

    def density_of(self, token: str | None, values: Sequence[TensorVariable], dimension: int | None) -> BaseDensity:
        """Return `density` for the regression that has a token.

        Predictions ask for it at many numbers. The user's function is then traced once, and not for each of them.
        """
        if token is None or not all(isinstance(leaf, Constant) for leaf in graph_inputs(values)):
            return self.density(values)
        traced, shared, tensors = _traced(self, token, tuple(value.type for value in values), dimension)
        try:
            return traced.with_tensors(tensors(*evaluate(values), *present_values(shared)))
        except ParameterValueError:
            # This one names the broken constraint when it is used.
            return self.density(values)

    @cached_property
    def prototype(self) -> BaseDensity:
        """The density of one response at symbolic parameters."""
        return self.density([pt.dvector(name) for name in self.names]).bind(None)

    @cached_property
    def support(self) -> Support:
        """The support, which is the same for all rows and parameters."""
        others = [pt.dvector(name) for name in self.names[1:]]
        try:
            support = self.density([pt.dvector(), *others]).support
        except (ValueError, IndexError, AssertionError):
            support = self.density([pt.dmatrix(), *others]).support
        if isinstance(support, Box) and support.shape:
            raise ValueError(
                f"The support of {self!r} has bounds by row, which new rows would lack. Give the density its "
                "widest support, and name columns as lower= and upper= in Regression."
            )
        return support

    @property
    def is_regular(self) -> bool:
        """Whether the density's assumptions need no check."""
        if self.is_users or self.general:
            return False
        return (not self.links or self.prototype.is_regular) and (self.several is None or self.several.is_regular)

    @property
    def discrete(self) -> bool:
        """Whether the responses are whole numbers."""
        return self.support.discrete if self.several is None else self.several.discrete

    def check_row_by_row(self, y: np.ndarray) -> None:
        """Refuse a function in which a row reads anything but its own parameters. Fits take rows in blocks."""
        values = [LINKS[link].inverse(np.array([0.3, 0.4, 0.6])) for _, link in self.links]

        def logp(rows: int) -> np.ndarray:
            density = self.density([pt.constant(value[:rows]) for value in values])
            return density.numeric_logp(None)(np.resize(y[:3], 3)[:rows]).reshape(rows)

        try:
            same = np.allclose(logp(3)[:2], logp(2), rtol=1e-9, atol=0, equal_nan=True)
        except ParameterValueError:
            return
        except (ValueError, AssertionError, IndexError) as error:
            raise ValueError(
                f"{self!r} does not work on any number of rows, perhaps because its function reads an array of "
                f"data or a model's variable. Bring those in through its parameters. The error was: {error}"
            ) from error
        if not same:
            raise ValueError(
                f"{self!r} mixes rows: a row's log density changes with the other rows, as y - y.mean() does. "
                "Rows must be independent."
            )

    def name_formulas(self, formulas: Mapping[str, str]) -> dict[str, str]:
        """Return the formulas of further parameters, under the names of their coefficients."""
        if not isinstance(formulas, Mapping):
            raise TypeError(f'formulas must be a dict by parameter, such as {{"nu": "~ x"}}; got {formulas!r}.')
        first, *others = self.names
        for name in formulas:
            if name not in others:
                remedy = suggestion(str(name), others) if others and name != first else "Leave it out."
                raise ValueError(
                    f"formulas names {name!r}, but is for the parameters after the first, {first!r}, which follows "
                    f"the main formula. {remedy}"
                )
        return {f"beta_{name}": formulas[name] for name in others if name in formulas}


@lru_cache(maxsize=64)
def _traced(
    family: Family, token: str, types: Sequence[Any], dimension: int | None
) -> tuple[BaseDensity, list[Any], Program]:
    """Return a family's density at symbols, the data that it reads, and its tensors as a function of both."""
    symbols = [kind() for kind in types]
    density = family.density(symbols).bind(dimension)
    shared = shared_inputs(density.tensors)
    return density, shared, program_of([*symbols, *shared], density.tensors)


def reciprocal(alpha: Any) -> Any:
    """Return 1 / alpha. If alpha is itself a quotient, turn that over, so that its divisor may reach 0."""
    if isinstance(alpha, Constant) or not isinstance(alpha, TensorVariable):
        with np.errstate(divide="ignore"):
            return np.divide(1, alpha.data if isinstance(alpha, Constant) else alpha)
    source = alpha
    # A Deterministic is a named copy of its value.
    while source.owner and (
        isinstance(source.owner.op, ViewOp) or isinstance(getattr(source.owner.op, "scalar_op", None), scalar.Identity)
    ):
        source = source.owner.inputs[0]
    if source.owner and isinstance(getattr(source.owner.op, "scalar_op", None), scalar.TrueDiv):
        return source.owner.inputs[1] / source.owner.inputs[0]
    return 1 / alpha
