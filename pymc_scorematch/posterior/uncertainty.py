"""Carry the uncertainty of a fit or of a posterior through any function of the variables.

Predictions, means, contrasts, networks and `derive` are all such functions. A fit carries them by the delta method, and
a posterior by its draws.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy import special

from pymc_scorematch.arrays import as_floats
from pymc_scorematch.compat import get_group, has_group
from pymc_scorematch.covariance.sandwich import describe_reference, quantile, tail
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.errors import NOTE_PREFIX, as_notes, gathered, interval_tails, listing, report
from pymc_scorematch.fitting.hypotheses import WaldTest, wald
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.labels import Layout, flatten
from pymc_scorematch.posterior.predictive import thin

Variables = dict[str, np.ndarray]
Quantity = Callable[[Any], np.ndarray]
Columns = dict[str, np.ndarray]
_STEP = 1e-3  # In standard errors.
ADJUSTMENTS = {"holm": "Holm's method", "fdr": "Benjamini and Hochberg's false discovery rate"}


def attrs_of(result: Any) -> dict[str, Any]:
    """Return what `Regression` recorded in a fit or a posterior."""
    if not (isinstance(result, Fit) or has_group(result, "posterior")):
        raise TypeError(
            f"Expected the result of fit, or that of sample with a posterior group; got {type(result).__name__}."
        )
    return result._record["attrs"] if isinstance(result, Fit) else get_group(result, "posterior").attrs


def doubts_of(result: Any) -> list[str]:
    """Return the notes in which a fit or a posterior keeps its warnings."""
    notes = result._record["notes"] if isinstance(result, Fit) else attrs_of(result).get("notes", "").splitlines()
    return [note for note in notes if note.startswith(NOTE_PREFIX)]


def layout_of(result: Any) -> Layout:
    """Return the variables of a fit or a posterior, with their labels."""
    if isinstance(result, Fit):
        return result._layout
    one = get_group(result, "posterior").isel(chain=0, draw=0)
    dims = {str(name): tuple(map(str, values.dims)) for name, values in one.items()}
    return Layout(dims, {str(dim): list(one.get_index(dim)) for dim in one.dims})


def _check_labels(source: xr.Dataset, layout: Layout, names: Sequence[str]) -> None:
    for name in names:
        dims = [dim for dim in layout.dims[name] if name in source and dim in source[name].dims]
        found = [list(map(str, source.get_index(dim))) for dim in dims]
        if name not in source or found != [list(map(str, layout.coords[dim])) for dim in layout.dims[name]]:
            raise ValueError(
                f"This result has no {name} with this regression's labels. Pass a result of the same Regression."
            )


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A vector's estimate and covariance `root`, or its posterior `draws`. `unpack` gives it the form that is read."""

    unpack: Callable[[np.ndarray], Any]
    vector: np.ndarray
    root: np.ndarray
    df: float = np.inf
    draws: np.ndarray | None = None
    # The result's own warnings, which each table from it repeats.
    doubts: Sequence[str] = ()

    @classmethod
    def of(cls, result: Any, layout: Layout, names: Sequence[str], draws: int | None = None) -> "Uncertainty":
        """Return that of some variables. Of a posterior it keeps so many `draws` of each chain."""
        unpack = partial(layout.unflatten, names=names)
        source = result.params if isinstance(result, Fit) else thin(get_group(result, "posterior"), draws)
        _check_labels(source, layout, names)
        if isinstance(result, Fit):
            vector, root = flatten(result._record["values"], names), result._root(names)
            # An infinite estimate, as of alpha for Poisson counts, is held where it is.
            root[np.isinf(vector)] = 0
            return cls(unpack, vector, root, result.df, doubts=doubts_of(result))
        arrays = [source[name].transpose("chain", "draw", *layout.dims[name]).to_numpy() for name in names]
        stacked = np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])
        return cls(unpack, stacked.mean(axis=0), np.empty((0, 0)), draws=stacked, doubts=doubts_of(result))

    @classmethod
    def of_draws(cls, draws: np.ndarray) -> "Uncertainty":
        """Return that of a vector, with a draw in each row."""
        return cls(np.asarray, draws.mean(axis=0), np.empty((0, 0)), draws=draws)

    def as_normal(self) -> "Uncertainty":
        """Return the normal approximation of a posterior, to which the delta method applies."""
        if self.draws is None:
            return self
        # A covariance would square the condition number, which a raw year has already made large.
        root = np.linalg.qr(self.draws - self.vector, mode="r").T / np.sqrt(len(self.draws))
        return replace(self, root=root, draws=None)

    @property
    def centre(self) -> Any:
        """The estimate, or the posterior mean."""
        return self.unpack(self.vector)

    def each_draw(self) -> Iterator[Any]:
        """Yield each posterior draw."""
        return map(self.unpack, [] if self.draws is None else self.draws)

    def _slope(self, quantity: Quantity, direction: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Differentiate on both sides, or on the one that exists when the centre lies on a bound."""
        slopes = []
        for step in (_STEP, -_STEP):
            try:
                slopes.append((quantity(self.unpack(self.vector + step * direction)) - value) / step)
            except ValueError:
                if step < 0 and not slopes:
                    raise
        return np.mean(slopes, axis=0)

    def _sampled(self, quantity: Quantity) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.array([quantity(draw) for draw in self.each_draw()])

    def carried(self, quantity: Quantity, extra: np.ndarray | None = None) -> "Uncertainty":
        """Return the uncertainty of a quantity. `extra` is a root of any variance that this one's root lacks."""
        if self.draws is None:
            value = quantity(self.centre)
            root = np.column_stack([self._slope(quantity, direction, value).ravel() for direction in self.root.T])
            if extra is not None:
                root = np.hstack([root, np.linalg.qr(extra.T, mode="r").T])
            return replace(self, unpack=lambda vector: vector.reshape(value.shape), vector=value.ravel(), root=root)
        values = self._sampled(quantity)
        draws = values.reshape(len(values), -1)
        with np.errstate(invalid="ignore"):
            mean = draws.mean(axis=0)
        return replace(self, unpack=lambda vector: vector.reshape(values.shape[1:]), vector=mean, draws=draws)

    def columns(self, quantity: Quantity, ci_prob: float, floor: Any = -np.inf, extra: Any = 0.0) -> Columns:
        """Return a quantity's estimate, standard error and interval.

        By the delta method, the interval is symmetric in the log distance above a finite `floor`, and `extra` is any
        variance that the root lacks. Draws give quantiles, since a CMP mean near nu = 0 may have no posterior mean.
        """
        if self.draws is not None:
            levels = [0.5, *interval_tails(ci_prob), *special.ndtr([-1, 1])]
            finite = np.nan_to_num(self._sampled(quantity), nan=1e300, posinf=1e300, neginf=-1e300)
            middle, lower, upper, below, above = np.quantile(finite, levels, axis=0)
            return {"estimate": middle, "se": (above - below) / 2, "ci_lower": lower, "ci_upper": upper}
        value = quantity(self.centre)
        se = np.sqrt(extra + sum(self._slope(quantity, direction, value) ** 2 for direction in self.root.T))
        margins = [quantile(self.df, level) * se for level in interval_tails(ci_prob)]
        with np.errstate(all="ignore"):
            above = value - floor
            has_floor = np.isfinite(above) & (above > 0)
            ends = [np.where(has_floor, floor + above * np.exp(m / above), value + m) for m in margins]
        return {"estimate": value, "se": se, "ci_lower": ends[0], "ci_upper": ends[1]}

    def p_values(self, quantity: Quantity) -> np.ndarray:
        """Return the two-sided p-value of each entry of a quantity, against 0.

        From draws it is that of a normal law, or more if they prove more. They cannot resolve the far tail that an
        adjustment needs, and a normal law misses a spike at zero. The proof is Clopper and Pearson's lower 99% limit,
        so that a stray draw decides nothing.
        """
        if self.draws is None:
            found = self.columns(quantity, 0.5)
            return 2 * tail(self.df, found["estimate"] / np.maximum(found["se"], 1e-300))
        values = self._sampled(quantity)
        with np.errstate(all="ignore"):
            normal = tail(np.inf, values.mean(axis=0) / np.maximum(values.std(axis=0), 1e-300))
        beyond = np.minimum((values > 0).sum(axis=0), (values <= 0).sum(axis=0))
        return 2 * np.fmax(normal, special.betaincinv(beyond, len(values) - beyond + 1, 0.01))

    def describe(self, ci_prob: float, has_p_values: bool = False) -> list[str]:
        """Return a table's notes: any doubts, and what its intervals are."""
        if self.draws is None:
            note = f"Intervals: {100 * ci_prob:g}%, delta method{describe_reference(self.df)}"
            return [*self.doubts, note + ", each on its own" * has_p_values]
        note = f"Intervals: {100 * ci_prob:g}% equal-tailed, about the posterior median"
        tests = ". p-values treat the draws as normal, unless clearly more of them lie beyond 0"
        return [*self.doubts, note + tests * has_p_values]


def adjusted(p_values: np.ndarray, method: str) -> np.ndarray:
    """Adjust p-values for their number along the first axis."""
    if method == "fdr":
        return scipy.stats.false_discovery_control(p_values, axis=0)
    order = np.argsort(p_values, axis=0)
    factors = np.arange(len(order), 0, -1)
    stepped = np.maximum.accumulate((np.take_along_axis(p_values, order, 0).T * factors).T)
    return np.take_along_axis(np.minimum(stepped, 1), np.argsort(order, axis=0), 0)


def joint_test(result: Any, values: Mapping[str, float], name: str) -> WaldTest:
    """Test some entries of a variable against values, by their labels. A posterior gives its mean and covariance."""
    if isinstance(result, Fit):
        return result.wald_test(values)
    layout = layout_of(result)
    normal, labels = Uncertainty.of(result, layout, [name]).as_normal(), layout.labels([name])
    places = [labels.index(label) for label in values]
    text = ", ".join(f"{label} = {value}" for label, value in values.items())
    return wald(text, normal.vector[places] - list(values.values()), normal.root[places])


def _entries(found: Any) -> pd.Series:
    """Return what a user's function gave, as numbers with labels."""
    if isinstance(found, pd.Series):
        return found.astype(float)
    parts = found if isinstance(found, Mapping) else {"value": found}
    arrays = {str(name): as_floats(part, "What the function returns") for name, part in parts.items()}
    layout = Layout.of({name: array.shape for name, array in arrays.items()}, {}, {})
    return pd.Series(flatten(arrays, arrays), layout.labels(arrays))


def _with_own_noise(fit: Fit, uncertainty: Uncertainty, quantity: Quantity) -> Uncertainty:
    """Add the sd that a fit's group effects have given the parameters, if the quantity reads them."""
    layout = fit._layout
    own = np.concatenate([np.broadcast_to(fit._own_sd(name), layout.shape(name)).ravel() for name in layout.dims])
    shaken = uncertainty.unpack(uncertainty.vector + _STEP * own * np.random.default_rng(0).random(len(own)))
    if np.array_equal(quantity(shaken), quantity(uncertainty.centre), equal_nan=True):
        return uncertainty
    return replace(uncertainty, root=np.hstack([uncertainty.root, np.diag(own)[:, own > 0]]))


def derive(
    result: Any, function: Callable[[Variables], Any], *, ci_prob: float = 0.95, draws: int | None = None
) -> Summary:
    """Return the estimate, standard error and interval of any function of the variables.

    A fit gives the delta method, which needs a function that is smooth near the estimate. For a positive quantity,
    derive its log and exponentiate the interval. A posterior gives the median and quantiles over its draws.

    Parameters
    ----------
    result : Fit, InferenceData or DataTree
    function : callable
        Takes a dict of NumPy arrays by variable, each in the order of the summary. Returns a number, an array, a
        Series, or a dict of numbers and arrays, whose keys label the rows.
    ci_prob : float
        The level of the intervals.
    draws : int, optional
        From a posterior, how many draws of each chain to use.

    Returns
    -------
    DataFrame
        `estimate`, `se`, `ci_lower` and `ci_upper`.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ fem + ment", students, "cmp_mean").fit()
    >>> pms.derive(fit, lambda v: {"percent_per_ment": 100 * np.expm1(v["beta"][2])})[["estimate", "se"]].round(2)
                      estimate    se
    percent_per_ment      2.63  0.36
    """
    layout = layout_of(result)
    uncertainty = Uncertainty.of(result, layout, list(layout.dims), draws)

    def entries(variables: Variables) -> pd.Series:
        # The function may write to its arguments.
        with np.errstate(all="ignore"):
            return _entries(function({name: value.copy() for name, value in variables.items()}))

    def quantity(variables: Variables) -> np.ndarray:
        return entries(variables).to_numpy()

    try:
        labels = entries(next(uncertainty.each_draw(), uncertainty.centre)).index
    except (KeyError, IndexError) as error:
        raise ValueError(
            f"The function fails with {error!r}. It gets the variables {listing(layout.dims, 20)} as plain arrays, "
            'whose entries are read by position, as in v["beta"][1].'
        ) from error
    if isinstance(result, Fit):
        uncertainty = _with_own_noise(result, uncertainty, quantity)
    with np.errstate(invalid="ignore"):
        derived = uncertainty.carried(quantity)
        columns = derived.columns(np.asarray, ci_prob)
    is_undefined = ~np.isfinite(derived.vector + columns["se"])
    with gathered() as findings:
        if is_undefined.any():
            where = "at or near the estimate" if derived.draws is None else "in some draws"
            report("left out", f"{listing(labels[is_undefined])} is not a finite number {where}, and is left empty.")
    columns = {name: np.where(is_undefined, np.nan, values) for name, values in columns.items()}
    return summary_table(columns, labels, [*derived.describe(ci_prob), *as_notes(findings)])
