"""Plots. Each takes matplotlib axes, or makes them, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from pymc_scorematch.compat import get_group
from pymc_scorematch.design.rows import Rows
from pymc_scorematch.diagnostics.residuals import FittedTerm, as_normal
from pymc_scorematch.errors import interval_tails, suggestion
from pymc_scorematch.fitting.result import Fit
from pymc_scorematch.formula.means import listed_values
from pymc_scorematch.formula.regression import Regression
from pymc_scorematch.laws.curved import within_half_a_turn
from pymc_scorematch.posterior.comparison import entry_draws, shared_variables
from pymc_scorematch.posterior.uncertainty import layout_of
from pymc_scorematch.resampling.bootstrap import Bootstrap
from pymc_scorematch.supports.shapes import Circle

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The length of the colour cycle.
_COLOURS = 10
# The share of the space between two levels that the intervals of one may take up.
_DODGE = 0.4


def axes_or_new(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    # Importing pyplot is slow and chooses a backend, so it waits until a figure is needed.
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, height), layout="constrained")[1]


def title_with(ax: Axes, notes: Sequence[str]) -> None:
    """Put some notes above the axes, in lines that fit the figure."""
    ax.set_title("\n".join(fill(note, 90) for note in notes), loc="left", fontsize="small", parse_math=False)


def plain_legend(ax: Axes, *entries: Any, **options: Any) -> None:
    """Add a legend without a frame. A dollar sign in a label is not taken for mathematics."""
    for text in ax.legend(*entries, frameon=False, **options).get_texts():
        text.set_parse_math(False)


def _forest(tables: Mapping[str, pd.DataFrame], ci_prob: float, ax: Axes | None) -> Axes:
    labels = next(iter(tables.values())).index
    ax = axes_or_new(ax, 1.4 + 0.42 * len(labels))
    for shift, marker, colour, (name, table) in zip((-0.14, 0.14), "os", ("C0", "C1"), tables.items(), strict=True):
        position = np.arange(len(labels)) + shift
        ax.hlines(position, table["ci_lower"], table["ci_upper"], color=colour)
        ax.plot(table["estimate"], position, marker, color=colour, markersize=4.5, label=name)
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set(ylim=(len(labels) - 0.5, -0.5), xlabel=f"Estimate and {100 * ci_prob:g}% interval")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def plot_uncertainty(
    fit: Fit,
    idata: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fit's sandwich intervals beside a posterior's medians and equal-tailed intervals.

    Parameters
    ----------
    fit, idata, var_names, ci_prob
        As in `compare_uncertainty`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> reg = pms.Regression("art ~ ment", students, "cmp_mean")
    >>> idata = reg.sample(300, sampler="independence", random_seed=1, progressbar=False)
    >>> pms.plot_uncertainty(reg.fit(), idata).get_legend_handles_labels()[1]
    ['Sandwich', 'Posterior']
    """
    posterior = get_group(idata, "posterior")
    names = shared_variables(fit, posterior, var_names)
    draws = np.concatenate(entry_draws(fit, posterior, names))
    quantiles = np.quantile(draws, [0.5, *interval_tails(ci_prob)], axis=0)
    table = pd.DataFrame(quantiles.T, columns=["estimate", "ci_lower", "ci_upper"])
    return _forest({"Sandwich": fit.summary(names, ci_prob=ci_prob), "Posterior": table}, ci_prob, ax)


def plot_bootstrap(
    result: Bootstrap,
    var_names: str | Sequence[str] | None = None,
    *,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw sandwich intervals beside bootstrap percentile intervals.

    Parameters
    ----------
    result : Bootstrap
    var_names, ci_prob
        As in `Fit.summary`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> pms.plot_bootstrap(pms.bootstrap(fit, 20, random_seed=1)).get_legend_handles_labels()[1]
    ['Sandwich', 'Bootstrap (parametric)']
    """
    if not isinstance(result, Bootstrap):
        raise TypeError(f"plot_bootstrap takes the result of bootstrap(fit); got {type(result).__name__}.")
    tables: dict[str, Fit | Bootstrap] = {"Sandwich": result.fit, f"Bootstrap ({result.kind})": result}
    return _forest({name: source.summary(var_names, ci_prob=ci_prob) for name, source in tables.items()}, ci_prob, ax)


def _rows_along(rows: Rows, column: str, at: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any], bool]:
    """Return rows in which one covariate sweeps its range, for each combination of the values `at`.

    Also return the typical values at which the other columns are held, and whether the covariate has values between
    its observed ones.
    """
    covariates = rows.covariate_names
    for name, known in ((column, covariates), *((name, list(rows.frame)) for name in at)):
        if name not in known:
            raise ValueError(f"{name!r} is not a covariate of this regression. {suggestion(name, known)}")
    labels = {name for design in rows.designs for name in design.labels}
    measured = [name for name, values in rows.frame.items() if values.dtype.kind in "fiu" and name not in labels]
    values = rows.frame[column].drop_duplicates().sort_values()
    smooth = column in measured and len(values) > 2
    typical = {
        name: values.quantile(0.5, interpolation="lower") if name in measured else values.mode().iloc[0]
        for name, values in rows.frame.items()
    }
    sweep = np.linspace(values.iloc[0], values.iloc[-1], 100) if smooth else values.to_numpy()
    curves = [dict(zip(at, chosen, strict=True)) for chosen in product(*at.values())]
    frame = pd.concat([pd.DataFrame({**typical, **curve, column: sweep}) for curve in curves], ignore_index=True)
    held = {name: typical[name] for name in rows.settable if name != column and name not in at}
    return frame, held, smooth


def _spelt(values: Mapping[str, Any]) -> list[str]:
    return [f"{name} = {value:{'g' * isinstance(value, float)}}" for name, value in values.items()]


def plot_mean(
    regression: Regression,
    result: Any,
    column: str,
    *,
    at: Mapping[str, Any] | None = None,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw the predicted mean against one covariate, with its pointwise band, or for a factor its intervals.

    Parameters
    ----------
    regression : Regression
    result : Fit, InferenceData or DataTree
    column : str
        The covariate on the horizontal axis.
    at : dict, optional
        Values for other columns. A list gives a curve for each value. The rest are held at their median, or at their
        most common level, as the title says. Calls with the same `ax` and different values add lines.
    ci_prob : float
        The level of the intervals.
    ax : matplotlib.axes.Axes, optional
    **options
        Passed to `Regression.predict`: `offset`, `groups`, `draws` or `random_seed`. The mean is averaged over
        any groups that `at` does not name.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> reg = pms.Regression("art ~ fem + ment", students, "cmp_mean")
    >>> ax = pms.plot_mean(reg, reg.fit(), "ment", at={"fem": ["Men", "Women"]})
    >>> [line.get_label() for line in ax.lines]
    ['fem = Men', 'fem = Women']
    """
    if not isinstance(regression, Regression):
        raise TypeError('plot_mean takes the regression first, as in plot_mean(reg, reg.fit(), "x").')
    listed = {name: values for name, values in listed_values(at).items() if name != column}
    rows, held, smooth = _rows_along(regression._rows, column, listed)
    terms = regression._rows.groups
    if terms:
        options.setdefault("groups", {t.name: "seen" if set(t.columns) <= set(listed) else "average" for t in terms})
        held = {name: value for name, value in held.items() if name in regression._rows.covariate_names}
    table = pd.DataFrame(predicted := regression.predict(result, rows, ci_prob=ci_prob, **options))
    notes = getattr(predicted, "attrs", {}).get("notes", ())
    kind, curves = options.get("kind", "mean"), list(product(*listed.values()))
    responses = [kind] if kind in regression._family.parameters else regression._rows.responses
    rows = rows.iloc[: len(rows) // len(curves)]
    values = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().reshape(len(curves), len(rows), len(responses), 3)
    ax = axes_or_new(ax)
    x = rows[column].to_numpy() if smooth else np.arange(len(rows))
    places = list(np.ndindex(len(curves), len(responses)))
    for number, (curve, response) in enumerate(places):
        mean, lower, upper = found = values[curve, :, response].T
        if regression._family.is_angle_valued and kind in ("mean", "direction"):
            turns = np.unwrap(mean) - mean
            mean, lower, upper = found + turns - turns[len(turns) // 2]
        label = [*[responses[response]] * (len(responses) > 1), *_spelt(dict(zip(listed, curves[curve], strict=True)))]
        # The intervals of one level stand side by side.
        across = x if smooth else x + _DODGE * (number - (len(places) - 1) / 2) / len(places)
        (line,) = ax.plot(across, mean, "-" if smooth else "o", label=", ".join(label))
        band = ax.fill_between if smooth else ax.vlines
        band(across, lower, upper, color=line.get_color(), alpha=0.2 if smooth else 1, linewidth=0 if smooth else 1.5)
    title = [f"Held at {', '.join(_spelt(held))}"] * bool(held) + [note for note in notes if note.startswith("Group")]
    title_with(ax, title)
    if not smooth:
        ax.set_xticks(x, list(map(str, rows[column])), parse_math=False)
        ax.set_xlim(-0.5, len(x) - 0.5)
    ax.set_xlabel(column, parse_math=False)
    ax.set_ylabel(f"Mean of {', '.join(responses)} and {100 * ci_prob:g}% interval", parse_math=False)
    if label:
        plain_legend(ax)
    return ax


def regression_of(result: Any, model: Any) -> Regression | None:
    """Return the regression that a result came from, if there is one."""
    known = result._source.origin if isinstance(result, Fit) and not isinstance(model, Regression) else model
    return known._source_of(result) if isinstance(known, Regression) else None


def _key_responses(
    ax: Axes, fit: Any, model: Any, lines: Sequence[Any], others: Sequence[Any] = (), **options: Any
) -> None:
    """Add a legend of `others`, and of one line for each response if their colours can tell them apart."""
    regression = regression_of(fit, model)
    names = list(map(str, regression._rows.responses if regression else layout_of(fit).coords.get("response", ())))
    if len(names) != len(lines):
        names = [f"Response {index + 1}" for index in range(len(lines))]
    keyed = [(other, other.get_label()) for other in others]
    if 1 < len(lines) < _COLOURS:
        keyed += zip(lines, names, strict=True)
    if keyed:
        plain_legend(ax, *zip(*keyed, strict=True), **options)


def plot_pit(
    fit: Any,
    *,
    model: Any = None,
    term: str | None = None,
    ci_prob: float = 0.95,
    random_seed: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw sorted `pit` values against uniform quantiles.

    The band holds a whole uniform sample with probability `ci_prob` (the Kolmogorov band). It makes no
    allowance for the fitted parameters. With ``loss="efficient"`` that leaves it too wide, so crossing it
    is clear evidence. Estimates under ``loss="paper"`` are less precise, so a correct model may cross it.

    Parameters
    ----------
    fit, model, term, random_seed
        As in `pit`.
    ci_prob : float
        The level of the band.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> pms.plot_pit(fit, ci_prob=0.99, random_seed=1).get_legend_handles_labels()[1]
    ['99% band']
    """
    interval_tails(ci_prob)
    rng = np.random.default_rng(random_seed)
    fitted = FittedTerm.of(fit, model, term, rng)
    values, data = fitted.pit(rng), fitted.data
    columns = values.reshape(len(values), -1).T
    weights = np.ones(len(values)) if data.sampling is None else data.sampling[data.sampling > 0]
    # Unequal weights leave the precision of fewer rows, by Kish's formula.
    rows, shares = round(float(weights.sum() ** 2 / (weights @ weights))), weights / weights.sum()
    uniform = (np.arange(len(values)) + 0.5) / len(values)
    margin = scipy.stats.kstwo.ppf(ci_prob, rows) - 0.5 / rows
    ax = axes_or_new(ax)
    band = ax.fill_between(uniform, uniform - margin, uniform + margin, color="0.88", label=f"{100 * ci_prob:g}% band")
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=0.8)
    lines = []
    for column in columns:
        order = np.argsort(column)
        lines += ax.plot(np.cumsum(shares[order]) - shares[order] / 2, column[order], ".", markersize=2.5)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="Uniform quantile", ylabel="PIT quantile")
    _key_responses(ax, fit, model, lines, [band], loc="upper left")
    return ax


def plot_residuals(
    fit: Any, *, model: Any = None, term: str | None = None, random_seed: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw `quantile_residuals` against the fitted means. 95% should lie between the dashed lines.

    If all rows have one mean, as without covariates, the residuals are drawn in the order of the rows.

    Parameters
    ----------
    fit, model, term, random_seed
        As in `pit`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "cmp_mean").fit()
    >>> pms.plot_residuals(fit, random_seed=1).get_xlabel()
    'Fitted mean'
    """
    rng = np.random.default_rng(random_seed)
    fitted = FittedTerm.of(fit, model, term, rng)
    residuals = as_normal(fitted.pit(rng))
    columns = residuals.reshape(len(residuals), -1).T
    ax = axes_or_new(ax)
    means = [np.broadcast_to(law.moments()[0], len(y)) for y, law in fitted.columns()]
    if isinstance(fitted.density.support, Circle):
        means = [within_half_a_turn(each, np.angle(np.exp(1j * each).sum())) for each in means]
    is_constant = all(np.allclose(each, each[0], rtol=1e-9, atol=0) for each in means)
    style: dict[str, Any] = {"markersize": 4} if len(columns) < _COLOURS else {"markersize": 2, "color": "C0"}
    lines = []
    for column, mean in zip(columns, means, strict=True):
        across = np.repeat(np.arange(len(mean)) if is_constant else mean, fitted.counts)
        lines += ax.plot(across, column, ".", alpha=0.6, **style)
    for level, dashes in ((0, "-"), (-1.96, "--"), (1.96, "--")):
        ax.axhline(level, color="0.4", linestyle=dashes, linewidth=0.8)
    ax.set(xlabel="Row" if is_constant else "Fitted mean", ylabel="Quantile residual")
    _key_responses(ax, fit, model, lines, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(columns), 4))
    return ax


def plot_rootogram(
    fit: Any,
    *,
    model: Any = None,
    term: str | None = None,
    response: int = 0,
    random_seed: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Hang the observed frequencies of counts from the expected ones, on a square-root scale.

    A bar that ends below zero marks counts that are more common than the model expects. A wide range of
    counts is binned.

    Parameters
    ----------
    fit, model, term, random_seed
        As in `pit`.
    response : int
        The position of the response to draw, if there are several.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    References
    ----------
    Kleiber and Zeileis (2016), "Visualizing Count Data Regressions Using Rootograms", The American Statistician 70.

    Examples
    --------
    >>> students = pd.read_csv("examples/data/biochemists.csv")
    >>> fit = pms.Regression("art ~ ment", students, "poisson").fit()
    >>> zeros = pms.plot_rootogram(fit).patches[0]
    >>> print(f"{zeros.get_y():.2f}")  # below 0: more zeros than a Poisson model expects
    -3.06
    """
    data, density = FittedTerm.of(fit, model, term, np.random.default_rng(random_seed))
    if not density.support.discrete:
        raise ValueError("A rootogram is for counts. For a continuous response use plot_pit.")
    if not 0 <= response < data.y[0].size:
        raise ValueError(f"response must be a position from 0 to {data.y[0].size - 1}; got {response}.")
    y, law = data.y.reshape(len(data.y), -1)[:, response], density.conditional_law(data.y, response)
    first = y.min() if y.min() > 10 else min(y.min(), max(0, density.box.limits()[0].min()))
    width = np.ceil((y.max() - first + 1) / 50)
    edges = np.arange(first, y.max() + width + 1, width) - 0.5
    expected = np.sqrt(np.maximum(np.diff((law.cdf(edges[:, None]) * data.frequencies).sum(axis=1)), 0))
    observed, centres = np.sqrt(np.histogram(y, edges, weights=data.frequencies)[0]), edges[:-1] + width / 2
    ax = axes_or_new(ax)
    ax.use_sticky_edges = False
    ax.bar(centres, observed, 0.85 * width, expected - observed, color="0.8", edgecolor="0.5", label="Observed")
    ax.plot(centres, expected, "o-", color="C3", markersize=3.5, label="Expected")
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(data.name, parse_math=False)
    ax.set_ylabel("Square root of frequency")
    ax.legend(frameon=False)
    return ax
