"""Whether neighbours' residuals depend on each other, and a field beside draws from its fit."""

from typing import Any

import numpy as np
import scipy
from scipy import sparse, special

from pymc_scorematch.arrays import as_floats
from pymc_scorematch.densities.base import warn_if_approximate
from pymc_scorematch.diagnostics.plots import regression_of
from pymc_scorematch.diagnostics.residuals import FittedTerm
from pymc_scorematch.errors import DataError, check_count
from pymc_scorematch.fitting.hypotheses import WaldTest
from pymc_scorematch.graphs import Graph


def dependence_test(
    result: Any, neighbours: Any, *, model: Any = None, term: str | None = None, random_seed: Any = 0
) -> WaldTest:
    """Test that the residuals of neighbours are uncorrelated, as by Moran's I.

    A residual is the row's `pit`, which for a count is the midpoint of its range rather than a random draw.

    A small p-value calls for `neighbours=` or `field=`. If the fit has a field, the pairs that it joins are left out,
    since their residuals are correlated even under the right model. Then pass a graph that also joins more distant
    rows.

    Parameters
    ----------
    result : Fit, InferenceData or DataTree
    neighbours : graph
        As in `Regression`.
    model, term, random_seed
        As in `pit`.

    Returns
    -------
    WaldTest

    References
    ----------
    Moran (1950), "Notes on continuous stochastic phenomena", Biometrika 37.

    Examples
    --------
    >>> wind = pd.read_csv("examples/data/wind.csv")
    >>> fit = pms.Regression("wind_speed ~ 1", wind, "truncated_normal").fit()
    >>> pms.dependence_test(fit, pms.neighbours(wind.index))  # consecutive days
    Wald test of no correlation between neighbours' residuals (r = 0.076): chi2(1) = 2.052, p = 0.152
    """
    rng, regression = np.random.default_rng(random_seed), regression_of(result, model)
    fitted, graph = FittedTerm.of(result, model, term, rng), Graph.of(neighbours, "neighbours")
    matrix = graph.among(regression._rows.places_in(graph, "neighbours")) if regression else graph.plain("neighbours")
    if matrix.shape[0] != len(fitted.data.y) or fitted.counts.max() > 1:
        raise DataError(
            f"neighbours needs a node for each of the {len(fitted.data.y)} rows, which have no frequencies."
        )
    if fitted.density.graph is not None:
        matrix = sparse.csr_array(matrix - matrix * (fitted.density.graph != 0))
    residuals = fitted.pit(None)
    residuals = residuals.reshape(len(residuals), -1) - residuals.mean(axis=0)
    pairs = sparse.triu(matrix[fitted.counts > 0][:, fitted.counts > 0], format="coo")
    products = pairs.data * np.einsum("ek,ek->e", residuals[pairs.row], residuals[pairs.col])
    if not products.any():
        raise DataError("neighbours joins no two rows, beyond any that the field joins. Use a longer distance.")
    correlation = products.sum() / pairs.data.sum() / (residuals**2).sum(axis=1).mean()
    statistic = float(products.sum() ** 2 / (products @ products))
    text = f"no correlation between neighbours' residuals (r = {correlation:.3f})"
    return WaldTest(text, statistic, 1, float(special.chdtrc(1, statistic)))


def plot_field(
    result: Any, points: Any, *, model: Any = None, term: str | None = None, draws: int = 3, random_seed: Any = None
) -> np.ndarray:
    """Map the responses beside data sets simulated from the fit, on one colour scale.

    Parameters
    ----------
    result : Fit, InferenceData or DataTree
    points : array or DataFrame, shape (n, 2)
        The coordinates of the data's rows.
    model, term, random_seed
        As in `pit`.
    draws : int
        How many data sets to simulate.

    Returns
    -------
    array of matplotlib.axes.Axes

    Examples
    --------
    >>> wind = pd.read_csv("examples/data/wind.csv")
    >>> fit = pms.Regression("wind_speed ~ 1", wind, "truncated_normal").fit()
    >>> [ax.get_title() for ax in pms.plot_field(fit, wind[["day", "month"]], draws=2)]
    ['Observed', 'Draw 1', 'Draw 2']
    """
    import matplotlib.pyplot as plt
    from matplotlib.collections import PolyCollection

    check_count("draws", draws)
    rng, regression = np.random.default_rng(random_seed), regression_of(result, model)
    (data, density), points = FittedTerm.of(result, model, term, rng), as_floats(points, "points")
    points = points[regression._rows.kept] if regression and len(points) == len(regression._rows.kept) else points
    if points.shape != (len(data.y), 2) or data.y.ndim > 1:
        raise DataError(f"plot_field needs one response, and two coordinates for each of its {len(data.y)} rows.")
    warn_if_approximate(law := density.law())
    fields = np.vstack([data.y, law.draw(rng, (draws, len(data.y)))])
    # Each site is a square, as wide as the usual distance to the nearest other one.
    side = np.median(scipy.spatial.KDTree(points).query(points, 2)[0][:, 1]) or 1
    squares = points[:, None] + side / 2 * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
    width, height = np.ptp(points, axis=0) + side
    is_wide = width > 2 * height
    shape, size = (
        ((1 + draws, 1), (9, (1 + draws) * (0.6 + 8 * height / width)))
        if is_wide
        else ((1, 1 + draws), (3 * (1 + draws), 3.4))
    )
    figure, axes = plt.subplots(*shape, figsize=size, layout="constrained", sharex=True, sharey=True)
    for number, (ax, field) in enumerate(zip(axes, fields, strict=True)):
        cells = PolyCollection(list(squares), array=field, cmap="viridis" if density.support.has_mean else "twilight")
        cells.set_clim(fields.min(), fields.max())
        ax.add_collection(cells)
        ax.set(title=f"Draw {number}" if number else "Observed", aspect="equal")
        ax.autoscale(tight=True)
    figure.colorbar(cells, ax=list(axes)).set_label(data.name, parse_math=False)
    return axes
