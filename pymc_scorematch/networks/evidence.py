"""`Network`: the evidence for each edge, and the centralities that follow from it.

The evidence is a spike-and-slab posterior on the quadratic expansion of the network's loss.
The responses' own parameters are profiled out, which leaves a curvature S and a meat K over the edges. The loss counts
as a log likelihood of precision S / r. The one rate r = tr(S^-1 K) / p is stable where a whole sandwich is noisy.
Each edge is 0 or normal, and the share that are not 0 has a uniform prior. No row is read again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_scorematch.compat import from_groups
from pymc_scorematch.covariance.sandwich import Settings, chosen_meat
from pymc_scorematch.design.rows import Rows
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.problem import Expansion, Problem
from pymc_scorematch.errors import NOTE_PREFIX, DataError, as_notes, check_count, gathered, listing, report
from pymc_scorematch.labels import Layout
from pymc_scorematch.networks.table import describe_values, edge_row
from pymc_scorematch.numerics.matrices import ROUNDING, Spectrum, block
from pymc_scorematch.posterior.uncertainty import Uncertainty
from pymc_scorematch.predictors.networks import Joined, pair_labels, sds_of

VERDICTS = ("present", "absent", "undecided")
# Jeffreys' strong evidence, as a Bayes factor.
STRONG = 10
_CHAINS = 8
# The chains agree if no inclusion has a larger Monte Carlo error.
_AGREED = 0.05
_MEASURES = ("strength", "expected_influence")
_SHOWN = 10
_RATE_STEPS = 30


def _centralities(weights: np.ndarray, size: int) -> np.ndarray:
    """Turn edges on a last axis into each of the `_MEASURES` of each response, on two."""
    ends = np.eye(size)[np.array(np.triu_indices(size, 1))].sum(axis=0)
    return np.stack([np.abs(weights) @ ends, weights @ ends], axis=-2)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """The result of `Regression.select_edges`.

    Centralities are sums of edges: of interactions, or for Gaussians of partial correlations, or in a mixed network of
    standardised edges.

    Attributes
    ----------
    edges : DataFrame
        The table of `Regression.network`, with each edge's `inclusion` probability, its `bayes_factor`, and its
        `verdict`: ``"present"`` above a factor of 10, ``"absent"`` below 1 / 10, and else ``"undecided"``.
    monte_carlo_error : float
        The largest Monte Carlo standard error of an inclusion probability.

    Examples
    --------
    >>> items = pd.read_csv("examples/data/personality.csv").dropna()
    >>> reg = pms.Regression("N1 + N2 + N3 ~ 1", items, "ordinal_graph")
    >>> reg.select_edges(reg.fit()).edges[["inclusion", "verdict"]].round(2)
           inclusion  verdict
    pair
    N1:N2        1.0  present
    N1:N3        1.0  present
    N2:N3        1.0  present
    """

    edges: Summary
    monte_carlo_error: float
    # Of shape (chain, draw, pair, coefficient of edges).
    _weights: np.ndarray = field(kw_only=True)
    _regression: Any = field(kw_only=True)

    def _shown(self) -> Summary:
        counts = ", ".join(f"{(self.edges['verdict'] == verdict).sum()} {verdict}" for verdict in VERDICTS)
        largest = self.edges["standardised" if "standardised" in self.edges else "estimate"].abs()
        order = np.lexsort([-largest, -self.edges["inclusion"].round(3)])[:_SHOWN]
        shown = self.edges.iloc[order].filter(
            ["estimate", "se", "standardised", "inclusion", "bayes_factor", "verdict"]
        )
        title, *notes = self.edges.attrs["notes"]
        notes = [note for note in notes if not note.startswith(("Intervals", "p_adjusted"))]
        return summary_table(shown, shown.index, [title, *notes, f"Edges: {counts}. The likeliest are"])

    def __repr__(self) -> str:
        return repr(self._shown())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()

    @property
    def _rows(self) -> Rows:
        return self._regression._rows

    def _at(self, at: Mapping[str, Any] | None) -> np.ndarray:
        rows = self._rows
        if at is not None:
            return self._weights @ edge_row(rows, at)
        design = rows.covariates.others.get("edges", np.ones((len(rows.y), 1)))
        return self._weights @ np.average(design, axis=0, weights=rows.weights)

    def _table(self, quantity: Any, index: pd.Index, at: Any, versus: Any, ci_prob: float) -> Summary:
        if versus is not None and at is None:
            raise ValueError("versus chooses a network to set against that of at. Give both.")
        values = quantity(self._at(at)) - (0 if versus is None else quantity(self._at(versus)))
        draws = Uncertainty.of_draws(values.reshape(-1, len(index)))
        title = self.edges.attrs["notes"][0]
        if "standardised" in self.edges:
            title = f"Standardised {title.lower()}"
        where = describe_values(at) or " in the average row" * ("edges" in self._rows.others)
        less = "" if versus is None else f", less those{describe_values(versus)}"
        doubts = [note for note in self.edges.attrs["notes"] if note.startswith(NOTE_PREFIX)]
        notes = [f"Sums of edges ({title.lower()}){where}{less}", *doubts, *draws.describe(ci_prob)]
        return summary_table(draws.columns(np.asarray, ci_prob), index, notes)

    def centrality(
        self, at: Mapping[str, Any] | None = None, versus: Mapping[str, Any] | None = None, *, ci_prob: float = 0.95
    ) -> Summary:
        """Return each response's `strength`, the sum of its absolute edges, and `expected_influence`, their sum.

        Parameters
        ----------
        at : dict, optional
            With ``edges=``, the covariates' values, as in `Regression.network`. The default is the average row.
        versus : dict, optional
            Other such values. The result is then the difference, `at` minus `versus`.
        ci_prob : float
            The level of the intervals.

        Returns
        -------
        DataFrame
            The posterior's `estimate`, `se`, `ci_lower` and `ci_upper`, by measure and response.

        References
        ----------
        Robinaugh, Millner and McNally (2016), "Identifying highly influential nodes in the complicated grief network",
        Journal of Abnormal Psychology 125.

        Examples
        --------
        >>> items = pd.read_csv("examples/data/personality.csv").dropna()
        >>> reg = pms.Regression("N1 + N3 + N4 ~ 1", items, "ordinal_graph")
        >>> reg.select_edges(reg.fit()).centrality().loc["strength", ["estimate"]].round(1)
                  estimate
        response
        N1             0.4
        N3             0.5
        N4             0.3
        """
        names = self._rows.responses
        index = pd.MultiIndex.from_product([_MEASURES, names], names=["measure", "response"])
        return self._table(lambda weights: _centralities(weights, len(names)), index, at, versus, ci_prob)

    def centrality_differences(self, at: Mapping[str, Any] | None = None, *, ci_prob: float = 0.95) -> Summary:
        """Return the difference in each centrality for each pair of responses.

        Parameters
        ----------
        at, ci_prob
            As in `centrality`. The intervals are not simultaneous.

        Returns
        -------
        DataFrame
            As from `centrality`, by measure and pair.

        Examples
        --------
        >>> items = pd.read_csv("examples/data/personality.csv").dropna()
        >>> reg = pms.Regression("N1 + N3 + N4 ~ 1", items, "ordinal_graph")
        >>> table = reg.select_edges(reg.fit()).centrality_differences()
        >>> print(table.loc[("strength", "N4 - N3"), "estimate"].round(1))
        -0.2
        """
        names = self._rows.responses
        first, second = np.triu_indices(len(names), 1)

        def differences(weights: np.ndarray) -> np.ndarray:
            values = _centralities(weights, len(names))
            return values[..., second] - values[..., first]

        labels = [f"{b} - {a}" for a, b in combinations(names, 2)]
        index = pd.MultiIndex.from_product([_MEASURES, labels], names=["measure", "contrast"])
        return self._table(differences, index, at, None, ci_prob)

    def global_strength(
        self, at: Mapping[str, Any] | None = None, versus: Mapping[str, Any] | None = None, *, ci_prob: float = 0.95
    ) -> Summary:
        """Return the sum of all absolute edges.

        Parameters
        ----------
        at, versus, ci_prob
            As in `centrality`.

        Returns
        -------
        DataFrame
            As from `centrality`, in one row.

        Examples
        --------
        >>> items = pd.read_csv("examples/data/personality.csv").dropna()
        >>> reg = pms.Regression("N1 + N2 + N3 ~ 1", items, "ordinal_graph")
        >>> reg.select_edges(reg.fit()).global_strength()[["estimate"]].round(1)
                         estimate
        global_strength       0.8
        """
        return self._table(
            lambda weights: np.abs(weights).sum(axis=-1), pd.Index(["global_strength"]), at, versus, ci_prob
        )

    @property
    def draws(self) -> Any:
        """ArviZ's container, with a posterior of each `edge` and of the centralities. An absent edge is exactly 0."""
        rows, weights = self._rows, self._at(None)
        coords: dict[str, Any] = {"pair": pair_labels(rows.responses), "response": rows.responses}
        coords |= {"edge_coef": rows.others["edges"].names} if "edges" in rows.others else {}
        by_measure = np.moveaxis(_centralities(weights, len(rows.responses)), -2, 0)
        values = {"edge": self._weights if "edge_coef" in coords else weights}
        values |= dict(zip(_MEASURES, by_measure, strict=True)) | {"global_strength": np.abs(weights).sum(axis=-1)}
        dims = {"edge": ("pair", "edge_coef")[: values["edge"].ndim - 2], "global_strength": ()}
        layout = Layout(dims | dict.fromkeys(_MEASURES, ("response",)), coords)
        chain, draw = map(range, weights.shape[:2])
        return from_groups({"posterior": layout.dataset(values, chain=chain, draw=draw)})


class Quadratic(NamedTuple):
    """The log likelihood b'x - x'Qx / 2 of the edges, in sds of their slab, and the rate r that it was divided by."""

    precision: np.ndarray
    slope: np.ndarray
    rate: float

    @classmethod
    def of(
        cls, loss: Expansion, meat: np.ndarray, theta: np.ndarray, own: np.ndarray, edges: np.ndarray, slab: np.ndarray
    ) -> "Quadratic":
        """Profile the coordinates `own` out of a loss at theta. `slab` holds the slab's sd for each of the `edges`."""
        moves = np.zeros((len(theta), len(edges)))
        moves[edges] = np.diag(slab)
        moves[own] = -Spectrum(block(loss.hessian, own)).solve(loss.hessian[np.ix_(own, edges)] * slab)
        values, vectors = np.linalg.eigh(moves.T @ loss.hessian @ moves)
        values = np.maximum(values, 0)
        spreads = np.einsum("pe,pe->e", moves @ vectors, meat @ moves @ vectors)
        # A direction counts as far as the data outweigh the slab, so an empty cell or a lack of rows does no harm.
        rate = spreads.sum() / values.sum()
        for _ in range(_RATE_STEPS):
            rate = (spreads / (values + rate)).sum() / (values / (values + rate)).sum()
        precision = (vectors * values) @ vectors.T / rate
        return cls(precision, precision @ (theta[edges] / slab) - loss.gradient @ moves / rate, float(rate))


class Selection(NamedTuple):
    """Draws of shape (chain, draw, edge), and each chain's chance that an edge is present, and that it is absent.

    Both chances are kept because either may be too near 1 to give the other.
    """

    draws: np.ndarray
    present: np.ndarray
    absent: np.ndarray


def gibbs(likelihood: Quadratic, kinds: np.ndarray, draws: int, chains: int, rng: np.random.Generator) -> Selection:
    """Draw each edge given the others, after a warm-up of a quarter as many sweeps.

    Edges of one of the `kinds` share a prior probability. Half of the chains start empty, and the others full.
    """
    precision, slope, _ = likelihood
    variance = 1 / (1 + np.diag(precision))[:, None]
    # An edge's mean, if it is present, is `alone` less `pulls` times the other edges.
    alone, pulls = variance * slope[:, None], variance * (precision - np.diag(np.diag(precision)))
    x = np.outer(np.linalg.solve(precision + np.eye(len(slope)), slope), np.arange(chains) % 2)
    members = kinds == np.unique(kinds)[:, None]
    found = Selection(np.empty((chains, draws, len(x))), *np.zeros((2, chains, len(x))))
    for sweep in range(-(draws // 4), draws):
        shares = rng.beta(1 + members @ (1.0 * (x != 0)), 1 + members @ (1.0 * (x == 0)))
        prior_odds = members.T @ special.logit(shares) + np.log(variance) / 2
        # The log odds are prior_odds + mean^2 / (2 variance), and an edge is present if they exceed a logistic draw.
        needed = 2 * variance * (rng.logistic(size=x.shape) - prior_odds)
        noise, means = np.sqrt(variance) * rng.standard_normal(x.shape), np.empty(x.shape)
        for edge in range(len(x)):
            means[edge] = mean = alone[edge] - pulls[edge] @ x
            x[edge] = (mean + noise[edge]) * (mean * mean > needed[edge])
        if sweep >= 0:
            log_odds = (prior_odds + means**2 / (2 * variance)).T
            found.draws[:, sweep] = x.T
            found.present[:] += special.expit(log_odds) / draws
            found.absent[:] += special.expit(-log_odds) / draws
    return found


def _column_widths(rows: Rows) -> np.ndarray:
    """Return a typical change in each column of `edges=`: its step if it has two values, and else two sds."""
    design = rows.covariates.others.get("edges", np.ones((len(rows.y), 1)))
    lowest, highest = design.min(axis=0), design.max(axis=0)
    is_flag = ((design == lowest) | (design == highest)).all(axis=0)
    widths = np.where(
        is_flag, np.where(highest > lowest, highest - lowest, np.abs(highest)), 2 * sds_of(design, rows.weights)
    )
    if (is_far := np.abs(np.average(design, 0, rows.weights)) > widths * (1 + ROUNDING)).any():
        raise DataError(
            f"In edges, {listing(np.array(rows.others['edges'].names)[is_far])} lies far from 0. The evidence for the "
            "baseline network would concern rows that do not exist. Write center(x) for a number, or C(x) for codes."
        )
    return widths


def _evidence(table: Summary, found: Selection) -> tuple[dict[str, Any], float]:
    """Return the columns that a selection adds to the table of edges, and the largest error of an inclusion."""
    errors = found.present.std(axis=0, ddof=1) / np.sqrt(_CHAINS)
    if errors.max() > _AGREED:
        report(
            "not mixed",
            f"The chains disagree on {listing(table.index[errors > _AGREED])}: an inclusion is uncertain by up to "
            f"{errors.max():.2f}. Raise draws=, or merge responses that are near twins.",
        )
    inclusion = found.present.mean(axis=0)
    # Under a uniform prior on the share of edges, each has prior odds of 1.
    with np.errstate(divide="ignore", over="ignore"):
        factor = inclusion / found.absent.mean(axis=0)
    verdict = np.select([factor > STRONG, factor < 1 / STRONG], VERDICTS[:2], VERDICTS[2]).tolist()
    return {"inclusion": np.minimum(inclusion, 1), "bayes_factor": factor, "verdict": verdict}, float(errors.max())


def selected(
    regression: Any,
    table: Summary,
    at_estimate: tuple[Problem, Settings, np.ndarray, Expansion],
    slab: float,
    draws: int,
    rng: np.random.Generator,
) -> Network:
    """Return the evidence for the edges in a table, from the family's own problem and its loss at the estimate."""
    check_count("draws", draws, least=10)
    if not (isinstance(slab, int | float | np.number) and 0 < slab < np.inf):
        raise ValueError(f"slab must be a positive number, such as 0.25; got {slab!r}.")
    family: Joined = regression._family
    problem, settings, theta, loss = at_estimate
    rows, edges = regression._rows, family.interaction_index.ravel()
    standardisers = family.standardisers(rows, family.variables(theta))[:, None]
    widths = _column_widths(rows)
    sds = slab / (standardisers * widths)
    bread = loss.hessian.copy()
    bread[edges, edges] += sds.ravel() ** -2.0
    own = np.setdiff1d(np.flatnonzero(~family.at_bound(theta)), edges)
    likelihood = Quadratic.of(loss, chosen_meat(problem, settings, theta, bread), theta, own, edges, sds.ravel())
    found = gibbs(likelihood, np.arange(len(edges)) % len(widths), draws, _CHAINS, rng)
    with gathered() as findings:
        columns, error = _evidence(table, found)
    notes = [
        f"Evidence: a slab of sd {slab:g}, a flat prior on the share of edges, learning rate {1 / likelihood.rate:.3g}",
        f"{_CHAINS} chains of {draws} draws {'dis' * bool(findings)}agree, to about {2 * error:.1g} in an inclusion",
    ]
    table = summary_table(table.assign(**columns), table.index, [*table.attrs["notes"], *notes, *as_notes(findings)])
    weights = found.draws.reshape(_CHAINS, draws, *sds.shape) * sds * (standardisers if family.is_unitless else 1)
    return Network(table, error, _weights=weights, _regression=regression)
