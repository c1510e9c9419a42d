"""Weakly informative default priors, scaled to the data, and the user's replacements for them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_scorematch.compat import default_transform, is_circular, natural_bounds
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
        joined, transform = _by_entries([(name, list(range(shape[-1])), whole), *prior.entries], shape)
        return model.register_rv(joined, name, dims=dims, default_transform=transform)
    if isinstance(prior, Variable):
        return model.register_rv(_resized(name, prior, shape), name, dims=dims)
    if not callable(prior):
        raise TypeError(
            f"The prior of {name!r} must be a distribution such as pm.Normal.dist(0, 1), or a function "
            f"(name, dims) that creates the variable; got {prior!r}."
        )
    return prior(name, dims=dims)


class EntriesRV(SymbolicRandomVariable):
    """The operation behind `Entries`. Its inputs are each prior's places, and then the priors."""

    _print_name = ("Entries", "\\operatorname{Entries}")


def _joined(inputs: Sequence[Any], of_part: Callable[[int, TensorVariable], Any]) -> TensorVariable:
    """Fill a variable with a function of each prior and its number, in that prior's places. The first has them all."""
    places, parts = inputs[: len(inputs) // 2], inputs[len(inputs) // 2 :]
    joined = pt.zeros(parts[0].type.shape)
    for number, part in enumerate(parts):
        joined = pt.set_subtensor(joined[..., places[number]], of_part(number, part))
    return joined


class Entries(pm.Continuous):
    """Independent priors of different kinds along the last axis of one free variable. Later ones prevail.

    A `pm.CustomDist` cannot serve, since it loses its log density when a pickle is opened in another process.
    """

    rv_type = EntriesRV

    def logp(value: TensorVariable, *inputs: Any) -> TensorVariable:
        (prevailing,) = evaluate([_joined(inputs, lambda number, _: number)])

        def of_part(number: int, part: TensorVariable) -> TensorVariable:
            # Where a later prior prevails, the value may lie outside this one's range, and would spoil the gradient.
            (inside,) = evaluate([support_point(part)])
            places = inputs[number].data
            return pm.logp(part, pt.switch(prevailing[..., places] == number, value[..., places], inside))

        return _joined(inputs, of_part)

    def support_point(rv: TensorVariable, *inputs: Any) -> TensorVariable:
        return _joined(inputs, lambda _, part: support_point(part))


def _by_entries(entries: list[tuple[str, list[int], Any]], shape: list[int]) -> tuple[TensorVariable, Any]:
    """Return the distribution of some labelled priors with their places, and the transform to its range."""
    for label, _, prior in entries:
        if not isinstance(prior, Variable) or prior.owner.op.ndim_supp or not prior.dtype.startswith("float"):
            raise TypeError(
                f"Where terms or coefficients have priors of their own, that of {label!r} must be a continuous "
                f"distribution of single numbers, such as pm.Normal.dist(0, 1); got {prior!r}."
            )
        if is_circular(default_transform(prior)):
            raise TypeError(
                f"The prior of {label!r} lies on a circle, so it cannot be joined to those of other coefficients. "
                "Use a normal prior about the same direction."
            )
    inputs = [pt.constant(np.array(places)) for _, places, _ in entries]
    inputs += [_resized(label, prior, [*shape[:-1], len(places)]) for label, places, prior in entries]
    stand_ins = [each.type() for each in inputs]
    operation = EntriesRV(stand_ins, [_joined(stand_ins, lambda _, part: part)], ndim_supp=0)

    def bound(side: int, far: float) -> np.ndarray:
        def of_part(_: int, part: TensorVariable) -> Any:
            found = natural_bounds(part)[side]
            return far if found is None else found

        return evaluate([_joined(inputs, of_part)])[0]

    lower, upper = bound(0, -np.inf), bound(1, np.inf)
    if not np.isfinite([lower, upper]).any():
        return operation(*inputs), None
    bounds = pt.constant(lower), pt.constant(upper)
    return operation(*inputs), pm.distributions.transforms.Interval(bounds_fn=lambda *_: bounds)
