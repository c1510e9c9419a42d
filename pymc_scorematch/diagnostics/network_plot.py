"""Draw a network's edges, and its centralities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_scorematch.diagnostics.plots import axes_or_new, plain_legend, title_with
from pymc_scorematch.errors import check_choice, listing, suggestion
from pymc_scorematch.networks.evidence import VERDICTS, Network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNS: dict[int, dict[str, Any]] = {
    1: {"color": "#2166ac", "linestyle": "-"},
    -1: {"color": "#d6604d", "linestyle": (0, (2.5, 1))},
}
_UNDECIDED: dict[str, Any] = {"color": "0.6", "linestyle": (0, (1, 2)), "linewidth": 1.0}
_BY_ITEM = 'Give each item its group, as in {"sleep": "body", "worry": "mood"}.'
_WIDEST = 7.0
# In points: the outer radius of the ring about an item, and its width.
_RING, _RING_WIDTH = 15, 4
# Longer names would cover the lines, so items are then numbered, and named in a key.
_LONGEST = 6
_LINE_INCHES = 0.19


def _one_network(table: Any, edge_coef: str | None) -> tuple[pd.DataFrame, str]:
    """Return one row for each pair, and what their estimates are."""
    table = table.edges if isinstance(table, Network) else table
    if not isinstance(table, pd.DataFrame) or not {"first", "second", "estimate", "p_adjusted"} <= set(table):
        raise TypeError(
            "plot_network takes reg.select_edges(fit), or the table of reg.network(result), or some of its rows."
        )
    title = table.attrs.get("notes", ["Estimate"])[0]
    if "standardised" in table:
        table, title = table.assign(estimate=table["standardised"]), f"Standardised {title[0].lower()}{title[1:]}"
    if "edge_coef" not in table.index.names:
        if edge_coef is not None:
            raise ValueError("This table has one network, so there is no edge_coef to choose.")
        return table, title
    known = table.index.get_level_values("edge_coef")
    edge_coef = known[0] if edge_coef is None else edge_coef
    if edge_coef not in known:
        raise ValueError(f"The table has no edge_coef {edge_coef!r}. {suggestion(edge_coef, known)}")
    return table[known == edge_coef], f"{title}: {edge_coef}"


def _layout(names: Sequence[str], table: pd.DataFrame) -> np.ndarray:
    """Place items so that strong pairs are near, in the same way in every run."""
    try:
        import networkx as nx
    except ImportError as error:
        raise ImportError(
            'plot_network lays out items with networkx: pip install "pymc_scorematch[network]", or pass positions=.'
        ) from error
    ends = np.column_stack([pd.Index(names).get_indexer(table[end]) for end in ("first", "second")])
    graph, strength = nx.complete_graph(len(names)), table["estimate"].abs()
    # A faint pull between all items keeps those without a line in the picture.
    nx.set_edge_attributes(graph, 0.2 / len(names), "weight")
    graph.add_weighted_edges_from(zip(*ends.T, (strength / strength.mean()) ** 1.5, strict=True))
    placed = nx.spring_layout(graph, iterations=500, seed=0)
    # No layout keeps every line of a dense network clear, so only the strongest count.
    return _untangled(
        np.array([placed[item] for item in graph]), ends[np.argsort(-strength.to_numpy())[: 4 * len(names)]]
    )


def _push(apart: np.ndarray, least: float) -> np.ndarray:
    """Return the moves that would lengthen some vectors to `least`."""
    distance = np.maximum(np.linalg.norm(apart, axis=-1, keepdims=True), 1e-9)
    return apart / distance * np.maximum(least - distance, 0)


def _untangled(points: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Move items apart, and off the lines of other pairs, which would seem to end at them."""
    spacing = 1.5 / np.sqrt(len(points))
    for _ in range(300):
        start, line = points[ends[:, 0]], points[ends[:, 1]] - points[ends[:, 0]]
        along = ((points[:, None] - start) * line).sum(axis=2) / np.maximum((line**2).sum(axis=1), 1e-18)
        off_line = _push(points[:, None] - start - along[..., None] * line, spacing / 3)
        off_line[(along < 0.01) | (along > 0.99)] = 0
        move = _push(points[:, None] - points, spacing).sum(axis=1) + off_line.sum(axis=1)
        np.subtract.at(move, ends[:, 0], np.einsum("ie,iex->ex", 1 - along, off_line))
        np.subtract.at(move, ends[:, 1], np.einsum("ie,iex->ex", along, off_line))
        points = points + np.clip(move, -spacing, spacing) / 4
    return points


def _legend(ax: Axes, largest: float, has_verdicts: bool, colours: Mapping[Any, Any]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    keys = [(1, 1.0), (1, 0.25), (-1, 0.25), (-1, 1.0)] if largest > 0 else []
    handles: list[Any] = [Line2D([], [], linewidth=_WIDEST * share, **_SIGNS[sign]) for sign, share in keys]
    labels = [f"{sign * share * largest:+.2g}" for sign, share in keys]
    if has_verdicts:
        handles += [Line2D([], [], **_UNDECIDED), Line2D([], [], linewidth=0)]
        labels += ["undecided", "no line: absent"]
    handles += [Patch(facecolor=colour, edgecolor="0.3") for colour in colours.values()]
    labels += map(str, colours)
    if handles:
        style = {"fontsize": 9, "handlelength": 3.5, "columnspacing": 1.2}
        plain_legend(ax, handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, **style)


def _key(ax: Axes, names: Sequence[str]) -> None:
    """List the items by their numbers, to the right of the axes."""
    inches = ax.bbox.height / ax.figure.dpi
    spacing = 72 * min(_LINE_INCHES, inches / len(names))
    style: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "parse_math": False}
    style |= {"va": "center", "fontsize": 0.66 * spacing}
    for number, name in enumerate(names, 1):
        up = spacing * ((len(names) + 1) / 2 - number)
        ax.annotate(str(number), (1, 0.5), (18, up), ha="right", color="0.4", **style)
        ax.annotate(name, (1, 0.5), (24, up), ha="left", **style)


def _new_axes(names: Sequence[str], count: int, has_key: bool) -> list[Axes]:
    import matplotlib.pyplot as plt

    side = float(np.clip(1.5 * np.sqrt(len(names)), 4.8, 14))
    key = (0.5 + 0.075 * max(map(len, names))) * has_key
    figure = plt.figure(figsize=(count * side + key, side + 0.5), layout="constrained")
    return list(figure.subplots(1, count, squeeze=False)[0])


def _draw_lines(
    ax: Axes, table: pd.DataFrame, shown: pd.DataFrame, positions: Mapping[str, Any], largest: float
) -> None:
    for _, edge in table[table["verdict"] == "undecided"].iterrows() if "verdict" in table else ():
        # Most pairs of a large network are undecided, and only the likelier ones should catch the eye.
        ends = np.transpose([positions[edge["first"]], positions[edge["second"]]])
        ax.plot(*ends, alpha=0.2 + 0.8 * edge["inclusion"], **_UNDECIDED)
    for first, second, estimate in zip(shown["first"], shown["second"], shown["estimate"], strict=True):
        share = abs(estimate) / largest
        ends = np.transpose([positions[first], positions[second]])
        ax.plot(*ends, linewidth=_WIDEST * share, alpha=0.45 + 0.5 * share, **_SIGNS[1 if estimate > 0 else -1])


def _draw_ring(ax: Axes, place: Any, share: float, colour: Any) -> None:
    """Draw an item as a disc, whose rim is dark for some share of a turn."""
    from matplotlib.patches import Circle, Wedge
    from matplotlib.transforms import Affine2D, ScaledTranslation

    to_screen: Any = ax.transData
    in_points = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans + ScaledTranslation(place[0], place[1], to_screen)
    style: dict[str, Any] = {"transform": in_points, "zorder": 2.5, "clip_on": False}
    ax.add_artist(Circle((0, 0), _RING, facecolor=colour, edgecolor="0.3", linewidth=0.6, **style))
    ax.add_artist(
        Wedge((0, 0), _RING, 90 - 360 * np.clip(share, 0, 1), 90, width=_RING_WIDTH, color="0.2", lw=0, **style)
    )


def _draw_items(
    ax: Axes, labels: Mapping[str, str], positions: Mapping[str, Any], colours: Mapping[str, Any], rings: Any
) -> None:
    for name, label in labels.items():
        box = {"boxstyle": "round,pad=0.35", "facecolor": colours.get(name, "white"), "edgecolor": "0.3"}
        if rings is not None:
            _draw_ring(ax, positions[name], rings[name], box["facecolor"])
        style: dict[str, Any] = {"bbox": box if rings is None else None, "parse_math": False}
        across, up = positions[name]
        ax.text(across, up, label, ha="center", va="center", fontsize=9, **style)
    ax.update_datalim([positions[name] for name in labels])
    ax.margins(0.07)
    ax.set_axis_off()


def _colours(groups: Mapping[str, Any], names: Sequence[str]) -> dict[Any, Any]:
    """Give each group a pale colour."""
    from matplotlib import colormaps

    if unknown := [name for name in groups if name not in names]:
        raise ValueError(f"groups names {listing(map(repr, unknown))}, which the network lacks. {_BY_ITEM}")
    kinds = list(dict.fromkeys(groups.values()))
    palette = colormaps["Set3"]
    if len(kinds) > palette.N:
        raise ValueError(f"Colours cannot tell {len(kinds)} groups apart. Merge them into at most {palette.N}.")
    return {kind: palette(place) for place, kind in enumerate(kinds)}


def _heading(table: pd.DataFrame, shown: pd.DataFrame, alpha: float) -> str:
    if "verdict" not in table:
        return f"{len(shown)} of {len(table)} pairs with adjusted p \u2264 {alpha:g}"
    return ", ".join(f"{(table['verdict'] == verdict).sum()} {verdict}" for verdict in VERDICTS)


def plot_network(
    table: Any,
    *,
    alpha: float = 0.05,
    edge_coef: str | None = None,
    positions: Mapping[str, Any] | None = None,
    groups: Mapping[str, Any] | None = None,
    predictability: Any = None,
    ax: Any = None,
) -> Any:
    """Draw the pairs whose adjusted p-value is at most `alpha`, with widths in proportion to their estimates.

    Positive pairs are solid and blue, and negative ones dashed and red. A missing line is no evidence of a zero.
    For a `Network`, it draws the edges judged present, and dotted lines for the undecided, fainter where inclusion is
    less probable. There a missing line is evidence of absence. Items with long names are numbered, and named in a key.

    Parameters
    ----------
    table : DataFrame or Network, or a list or dict of them
        From `Regression.network` or `select_edges`. Several are drawn side by side, with one layout and one scale of
        widths, under the keys of a dict.
    alpha : float
        1 draws every pair. It does not apply to a `Network`.
    edge_coef : str, optional
        With ``edges=``, the coefficient to draw. By default it is the first: the network at the baseline.
    positions : dict, optional
        Each item's (x, y), so that several plots can share a layout. By default networkx chooses them.
    groups : dict, optional
        Each item's group, such as its subscale, by which it is coloured.
    predictability : DataFrame, optional
        From `Regression.predictability`. Each item's R squared is drawn as the filled part of a ring.
    ax : matplotlib.axes.Axes, or one for each table, optional

    Returns
    -------
    matplotlib.axes.Axes, or for several tables an array of them

    Examples
    --------
    >>> items = pd.read_csv("examples/data/personality.csv").dropna()
    >>> reg = pms.Regression("N1 + N2 + N3 ~ 1", items, "ordinal_graph")
    >>> print(pms.plot_network(reg.network(reg.fit())).get_title())
    Interaction
    3 of 3 pairs with adjusted p ≤ 0.05
    """
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must lie above 0 and at most at 1, as in 0.05; got {alpha!r}.")
    is_several = isinstance(table, Mapping | list | tuple) and len(table) > 0
    given = list(table.values()) if isinstance(table, Mapping) and table else table if is_several else [table]
    tables, titles = zip(*(_one_network(each, edge_coef) for each in given), strict=True)
    names = list(dict.fromkeys(name for each in tables for name in (*each["first"], *each["second"])))
    chosen = (each["verdict"] == "present" if "verdict" in each else each["p_adjusted"] <= alpha for each in tables)
    shown = [each[rows].sort_values("estimate", key=np.abs) for each, rows in zip(tables, chosen, strict=True)]
    if not isinstance(groups, Mapping | pd.Series | None):
        raise TypeError(f"groups must be a dict. {_BY_ITEM}")
    groups = {} if groups is None else dict(groups)
    colours = _colours(groups, names)
    rings = predictability["estimate"] if isinstance(predictability, pd.DataFrame) else predictability
    if rings is not None and (lacking := [name for name in names if name not in rings]):
        raise ValueError(f"predictability has no value for {listing(map(repr, lacking))}.")
    together = pd.concat([pd.DataFrame(each) for each in shown]).sort_values("estimate", key=np.abs)
    if positions is None:
        strongest = together.drop_duplicates(["first", "second"], keep="last")
        positions = dict(zip(names, _layout(names, strongest), strict=True))
    missing = [name for name in names if name not in positions]
    if missing:
        raise ValueError(f"positions has no place for {listing(map(repr, missing))}.")
    # A few items leave room for longer names.
    has_key = max(map(len, names)) > (max(_LONGEST, 100 / len(names)) if rings is None else _LONGEST // 2)
    labels = {name: str(number) if has_key else name for number, name in enumerate(names, 1)}
    axes = _new_axes(names, len(tables), has_key) if ax is None else list(np.ravel(ax))
    if len(axes) != len(tables):
        raise ValueError(f"ax must hold one axes for each of the {len(tables)} tables; it has {len(axes)}.")
    headings = table if isinstance(table, Mapping) else titles
    largest = together["estimate"].abs().max()
    for each, heading, whole, lines in zip(axes, headings, tables, shown, strict=True):
        _draw_lines(each, whole, lines, positions, largest)
        _draw_items(each, labels, positions, {name: colours[group] for name, group in groups.items()}, rings)
        each.set_title(
            f"{heading}\n{_heading(whole, lines, alpha)}{'; rings show predictability' * (rings is not None)}",
            parse_math=False,
        )
    # The panels share one scale, and so one legend.
    _legend(axes[-1], largest, any("verdict" in each for each in tables), colours)
    if has_key:
        _key(axes[-1], names)
    return np.array(axes) if is_several else axes[0]


def plot_centrality(table: Network | pd.DataFrame, measure: str = "strength", *, ax: Axes | None = None) -> Axes:
    """Draw each response's centrality and its interval, with the most central at the top.

    Parameters
    ----------
    table : Network or DataFrame
        A table from `Network.centrality` lets you choose its `at`, `versus` and `ci_prob`.
    measure : {"strength", "expected_influence"}
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> items = pd.read_csv("examples/data/personality.csv").dropna()
    >>> reg = pms.Regression("N1 + N2 + N3 ~ 1", items, "ordinal_graph")
    >>> ax = pms.plot_centrality(reg.select_edges(reg.fit()))
    >>> [label.get_text() for label in ax.get_yticklabels()]  # from the least central to the most
    ['N3', 'N2', 'N1']
    """
    table = table.centrality() if isinstance(table, Network) else table
    if not isinstance(table, pd.DataFrame) or "measure" not in table.index.names:
        raise TypeError("plot_centrality takes reg.select_edges(fit), or the table of its centrality().")
    check_choice("measure", measure, table.index.unique("measure"))
    rows = table.xs(measure, level="measure").sort_values("estimate")
    ax = axes_or_new(ax, 1.4 + _LINE_INCHES * len(rows))
    ax.hlines(range(len(rows)), rows["ci_lower"], rows["ci_upper"], color="C0")
    ax.plot(rows["estimate"], range(len(rows)), "o", color="C0", markersize=4.5)
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), rows.index, parse_math=False)
    ax.set_xlabel(measure.replace("_", " ").capitalize())
    title_with(ax, table.attrs.get("notes", ()))
    return ax
