"""Draw the table of `Regression.network`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_scorematch.errors import listing, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIGNS: dict[int, dict[str, Any]] = {
    1: {"color": "#2166ac", "linestyle": "-"},
    -1: {"color": "#d6604d", "linestyle": (0, (2.5, 1))},
}
_WIDEST = 7.0


def _one_network(table: pd.DataFrame, edge_coef: str | None) -> tuple[pd.DataFrame, str]:
    """Return one row for each pair, and what their estimates are."""
    if not isinstance(table, pd.DataFrame) or not {"first", "second", "estimate", "p_adjusted"} <= set(table):
        raise TypeError("plot_network takes the table of reg.network(result), or some of its rows.")
    title = table.attrs.get("notes", ["Estimate"])[0]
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


def _legend(ax: Axes, largest: float) -> None:
    from matplotlib.lines import Line2D

    keys = [(1, 1.0), (1, 0.25), (-1, 0.25)]
    handles = [Line2D([], [], linewidth=_WIDEST * share, **_SIGNS[sign]) for sign, share in keys]
    labels = [f"{sign * share * largest:+.2g}" for sign, share in keys]
    ax.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)


def plot_network(
    table: pd.DataFrame,
    *,
    alpha: float = 0.05,
    edge_coef: str | None = None,
    positions: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the pairs whose adjusted p-value is at most `alpha`, with widths in proportion to their estimates.

    Positive pairs are solid and blue, and negative ones dashed and red. A missing line is no evidence of a zero.

    Parameters
    ----------
    table : DataFrame
        From `Regression.network`.
    alpha : float
        1 draws every pair.
    edge_coef : str, optional
        With ``edges=``, the coefficient to draw. By default it is the first: the network at the baseline.
    positions : dict, optional
        Each item's (x, y), so that several plots can share a layout. By default networkx chooses them.
    ax : matplotlib.axes.Axes, optional
    """
    if not 0 < alpha <= 1:
        raise ValueError(f"alpha must lie above 0 and at most at 1, as in 0.05; got {alpha!r}.")
    table, title = _one_network(table, edge_coef)
    names = list(dict.fromkeys([*table["first"], *table["second"]]))
    shown = table[table["p_adjusted"] <= alpha].sort_values("estimate", key=np.abs)
    if positions is None:
        positions = dict(zip(names, _layout(names, shown), strict=True))
    missing = [name for name in names if name not in positions]
    if missing:
        raise ValueError(f"positions has no place for {listing(map(repr, missing))}.")
    if ax is None:
        import matplotlib.pyplot as plt

        side = float(np.clip(1.5 * np.sqrt(len(names)), 4.8, 14))
        ax = plt.subplots(figsize=(side, side + 0.5), layout="constrained")[1]
    largest = shown["estimate"].abs().max()
    for first, second, estimate in zip(shown["first"], shown["second"], shown["estimate"], strict=True):
        share, ends = abs(estimate) / largest, np.transpose([positions[first], positions[second]])
        ax.plot(*ends, linewidth=_WIDEST * share, alpha=0.45 + 0.5 * share, **_SIGNS[1 if estimate > 0 else -1])
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": "0.3"}
    for name in names:
        across, up = positions[name]
        ax.text(across, up, name, ha="center", va="center", fontsize=9, bbox=box, parse_math=False)
    ax.update_datalim([positions[name] for name in names])
    ax.margins(0.07)
    ax.set_axis_off()
    ax.set_title(f"{title}\n{len(shown)} of {len(table)} pairs with adjusted p \u2264 {alpha:g}", parse_math=False)
    if len(shown):
        _legend(ax, largest)
    return ax
