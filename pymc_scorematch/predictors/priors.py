"""Weakly informative default priors, scaled to the data, and the user's replacements for them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.compat import natural_bounds
from pymc_scorematch.design.matrix import ALIASED, unit_triangle
from pymc_scorematch.errors import suggestion
from pymc_scorematch.labels import Layout
from pymc_scorematch.numerics.matrices import DIGITS
from pymc_scorematch.symbolic.program import evaluate

# Creates a model variable when called as prior(name, dims=dims).
Prior = Callable[..., TensorVariable]
# A prior is widened for collinearity only where it would be this many times too narrow.
_TOO_NARROW = 2


def unit_moves(design: np.ndarray) -> np.ndarray:
    """Return how far each coefficient can go while the others keep the predictor's root mean square change to 1.

    This is the root of the diagonal of (X'X / n)^-1. Exactly collinear directions are left out, since there
    the prior is all that identifies the coefficients.
    """
    triangle, lengths = unit_triangle(design)
    return np.linalg.norm(np.linalg.pinv(triangle, rcond=ALIASED), axis=1) * np.sqrt(len(design)) / lengths


def coefficient_prior(design: np.ndarray, spread: Any, level: Any, centre: Any = 0.0) -> Prior:
    """Return normal priors under which one sd of a covariate moves the predictor by about `spread`.

    Constant columns, or the dummies that stand in for one, must also absorb the covariates' means and
    the predictor's own `level`. Arguments may be columns with one entry per response. A column that the
    others nearly span, as a year does its square, needs a far larger coefficient to have any effect of its
    own, and its prior is widened to match.
    """
    design = np.asarray(design)
    mean, sd = design.mean(axis=0), design.std(axis=0)
    constant = sd <= DIGITS * np.abs(mean)
    size = np.where(constant, np.where(mean == 0, 1, np.abs(mean)), sd)
    absorbed = spread**2 * ((mean / size)[~constant] ** 2).sum() + 4 * level**2
    if constant.any():
        mu, sigma = centre * constant / np.where(mean == 0, 1, mean), np.sqrt(spread**2 + constant * absorbed) / size
    else:
        spread = np.sqrt(spread**2 + 4 * (level**2 + centre**2))
        mu, sigma = 0, spread / size
    needed = spread * unit_moves(design)
    return partial(pm.Normal, mu=mu, sigma=np.where(needed > _TOO_NARROW * sigma, needed, sigma))


def single_prior(link: str, value: Any, scale: Any) -> Prior:
    """Return the prior of a parameter without a formula, on the range of its link."""
    if link == "logit":
        return partial(pm.Uniform, lower=0, upper=1)
    return partial(pm.HalfNormal, sigma=scale) if link == "log" else partial(pm.Normal, mu=value, sigma=scale)


@dataclass
class ByEntry:
    """A prior of any `whole` variable, and those of some places on its last axis, of which later ones prevail."""

    whole: Any = None
    entries: list[tuple[str, list[int], Any]] = field(default_factory=list)


def by_variable(
    priors: Mapping[str, Any], layout: Layout, formulas: Iterable[tuple[str, str, dict[str, list[int]]]]
) -> dict[str, Any]:
    """Gather the priors that are given by the name of a term or a coefficient under those of their variables.

    `formulas` are a family's `coefficients`. A bare name is the main formula's, and ``"gamma[x]"`` is another's.
    """
    known: dict[str, tuple[str, list[int]]] = {}
    for name, key, terms in formulas:
        singles = {label: [place] for place, label in enumerate(layout.coords[layout.dims[name][-1]])}
        for label, places in (terms | singles).items():
            known |= dict.fromkeys([f"{name}[{label}]", *[label] * (not key)], (name, places))
    named = [label for label in priors if label in known and label not in layout.dims]
    found = {name: prior for name, prior in priors.items() if name not in named}
    for label in sorted(named, key=lambda label: -len(known[label][1])):
        name, places = known[label]
        if not isinstance(found.get(name), ByEntry):
            found[name] = ByEntry(found.get(name))
        found[name].entries.append((label, places, priors[label]))
    return found


def create_variables(
    defaults: Mapping[str, Prior], given: Mapping[str, Any], dims: Mapping[str, tuple[str, ...]]
) -> dict[str, TensorVariable]:
    """Create each variable in the current model, from the user's prior if there is one."""
    labels = pm.modelcontext(None).coords["coef"]
    known = [*defaults, *labels, *(label.partition("[")[0] for label in labels)]
    for name in given:
        if name not in defaults:
            raise ValueError(f"priors names {name!r}, which this model does not have. {suggestion(name, known)}")
    return {name: _create(name, given.get(name, prior), prior, dims[name] or None) for name, prior in defaults.items()}


def _resized(name: str, prior: Any, shape: list[int]) -> TensorVariable:
    sizes = zip(prior.type.shape[::-1], shape[::-1], strict=False)
    if prior.ndim > len(shape) or any(given not in (None, 1, wanted) for given, wanted in sizes):
        raise ValueError(f"The prior of {name!r} has shape {prior.type.shape}, but must fit {tuple(shape)}.")
    return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])


def _create(name: str, prior: Any, default: Any, dims: tuple[str, ...] | None) -> TensorVariable:
    model = pm.modelcontext(None)
    shape = [len(model.coords[dim]) for dim in dims or ()]
    if isinstance(prior, ByEntry):
        whole = default.func.dist(**default.keywords) if prior.whole is None else prior.whole
        return _Entries([(name, list(range(shape[-1])), whole), *prior.entries], shape).create(name, dims)
    if isinstance(prior, Variable):
        return model.register_rv(_resized(name, prior, shape), name, dims=dims)
    if not callable(prior):
        raise TypeError(
            f"The prior of {name!r} must be a distribution such as pm.Normal.dist(0, 1), or a function "
            f"(name, dims) that creates the variable; got {prior!r}."
        )
    return prior(name, dims=dims)


class _Entries:
    """Independent priors of different kinds along a variable's last axis. It stays one free variable."""

    def __init__(self, entries: list[tuple[str, list[int], Any]], shape: list[int]) -> None:
        for label, _, prior in entries:
            if not isinstance(prior, Variable) or prior.owner.op.ndim_supp or not prior.dtype.startswith("float"):
                raise TypeError(
                    f"Where terms or coefficients have priors of their own, that of {label!r} must be a continuous "
                    f"distribution of single numbers, such as pm.Normal.dist(0, 1); got {prior!r}."
                )
        self._entries, self._shape = entries, shape

    def _joined(self, of_part: Callable[[list[int], TensorVariable], Any]) -> TensorVariable:
        """Fill the variable's shape with a function of each prior, in its places."""
        joined = pt.zeros(self._shape)
        for label, places, prior in self._entries:
            part = _resized(label, prior, [*self._shape[:-1], len(places)])
            joined = pt.set_subtensor(joined[..., places], of_part(places, part))
        return joined

    def _logp(self, value: TensorVariable) -> TensorVariable:
        prevailing = {place: places for _, places, _ in self._entries for place in places}

        def of_part(places: list[int], part: TensorVariable) -> TensorVariable:
            # Where a later prior prevails, the value may lie outside this one's range, and would spoil the gradient.
            (inside,) = evaluate([support_point(part)])
            prevails = np.array([prevailing[place] is places for place in places])
            return pm.logp(part, pt.switch(prevails, value[..., places], inside))

        return self._joined(of_part)

    def _bound(self, side: int, far: float) -> np.ndarray:
        def of_part(_: list[int], part: TensorVariable) -> Any:
            bound = natural_bounds(part)[side]
            return far if bound is None else bound

        return evaluate([self._joined(of_part)])[0]

    def create(self, name: str, dims: tuple[str, ...] | None) -> TensorVariable:
        (start,) = evaluate([self._joined(lambda _, part: support_point(part))])
        lower, upper = self._bound(0, -np.inf), self._bound(1, np.inf)
        bounds = pt.constant(lower), pt.constant(upper)
        transform = (
            pm.distributions.transforms.Interval(bounds_fn=lambda *_: bounds)
            if np.isfinite([lower, upper]).any()
            else None
        )
        return pm.CustomDist(
            name,
            dist=lambda size: self._joined(lambda _, part: part),
            logp=self._logp,
            support_point=lambda rv, size: pt.constant(start),
            default_transform=transform,
            dims=dims,
        )
