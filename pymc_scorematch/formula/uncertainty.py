"""Carry the uncertainty of a fit or of a posterior through any function of the variables."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from pymc_scorematch.compat import get_group
from pymc_scorematch.covariance.sandwich import quantile
from pymc_scorematch.errors import interval_tails
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.labels import Layout
from pymc_scorematch.posterior.predictive import thin

Variables = dict[str, np.ndarray]
Quantity = Callable[[Variables], np.ndarray]
_STEP = 1e-3  # In standard errors.


def attrs_of(result: Any) -> dict[str, Any]:
    """Return what `Regression` recorded in a fit or a posterior."""
    return result._record["attrs"] if isinstance(result, Fit) else get_group(result, "posterior").attrs


class Uncertainty:
    """Some variables' centre and covariance root, and their draws if they come from a posterior."""

    def __init__(self, result: Any, layout: Layout, names: Sequence[str], draws: int | None) -> None:
        self._unpack = partial(layout.unflatten, names=names)
        self.df = result.df if isinstance(result, Fit) else np.inf
        source = result.params if isinstance(result, Fit) else thin(get_group(result, "posterior"), draws)
        for name in names:
            dims = [dim for dim in layout.dims[name] if name in source and dim in source[name].dims]
            found = [list(map(str, source.get_index(dim))) for dim in dims]
            if name not in source or found != [list(map(str, layout.coords[dim])) for dim in layout.dims[name]]:
                raise ValueError(
                    f"This result has no {name} with this regression's labels. Pass a result of the same Regression."
                )
        if isinstance(result, Fit):
            self.draws, self._root = None, result._root(names)
            self._centre = np.concatenate([source[name].to_numpy().ravel() for name in names])
            # An infinite estimate, as of alpha for Poisson counts, is held where it is.
            self._root[np.isinf(self._centre)] = 0
        else:
            arrays = [source[name].transpose("chain", "draw", *layout.dims[name]).to_numpy() for name in names]
            self.draws = np.hstack([array.reshape(array.shape[0] * array.shape[1], -1) for array in arrays])
            self._centre = self.draws.mean(axis=0)
            # A covariance would square the condition number, which a raw year has already made large.
            self._root = np.linalg.qr(self.draws - self._centre, mode="r").T / np.sqrt(len(self.draws))

    @property
    def centre(self) -> Variables:
        """The estimate, or the posterior mean."""
        return self._unpack(self._centre)

    def each_draw(self) -> Iterator[Variables]:
        """Yield the variables in each posterior draw."""
        return map(self._unpack, [] if self.draws is None else self.draws)

    def _slope(self, quantity: Quantity, direction: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Differentiate on both sides, or on the one that exists when the centre lies on a bound."""
        slopes = []
        for step in (_STEP, -_STEP):
            try:
                slopes.append((quantity(self._unpack(self._centre + step * direction)) - value) / step)
            except ValueError:
                if step < 0 and not slopes:
                    raise
        return np.mean(slopes, axis=0)

    def linearised(
        self, quantity: Quantity, ci_prob: float, floor: np.ndarray | float = -np.inf, extra: Any = 0.0
    ) -> dict[str, np.ndarray]:
        """Summarise by the delta method. Above a finite `floor` the interval is symmetric in log distance.

        `extra` is any variance that does not come from the variables' root.
        """
        value = quantity(self.centre)
        se = np.sqrt(extra + sum(self._slope(quantity, direction, value) ** 2 for direction in self._root.T))
        margins = [quantile(self.df, tail) * se for tail in interval_tails(ci_prob)]
        with np.errstate(all="ignore"):
            above = value - floor
            has_floor = np.isfinite(above) & (above > 0)
            ends = [np.where(has_floor, floor + above * np.exp(m / above), value + m) for m in margins]
        return {"estimate": value, "se": se, "ci_lower": ends[0], "ci_upper": ends[1]}

    def sampled(self, quantity: Quantity, ci_prob: float) -> dict[str, np.ndarray]:
        """Summarise the draws by quantiles, since a CMP mean near nu = 0 can be so skewed that it has no mean."""
        with np.errstate(invalid="ignore"):
            values = np.array([quantity(variables) for variables in self.each_draw()])
        levels = [0.5, *interval_tails(ci_prob), *special.ndtr([-1, 1])]
        finite = np.nan_to_num(values, nan=1e300, posinf=1e300, neginf=-1e300)
        middle, lower, upper, below, above = np.quantile(finite, levels, axis=0)
        return {"estimate": middle, "se": (above - below) / 2, "ci_lower": lower, "ci_upper": upper}
