"""The permutation test of `Regression.compare_networks`.

It is a score test. The network is fitted once, with interactions that ignore the tested covariates z. A row's
gradient u in a pair's interaction is freed of the part that the items' own parameters explain, so that groups may
differ in their levels. With z centred, each pair's sum of z u is set against its own sandwich variance, and the
test's statistic is the total over the pairs. Its distribution comes from permuting z.

That variance ignores the estimation of the common interactions. This makes the test conservative if a group's share
of a pair's information is far from its share of the rows, as with rare binary items whose levels differ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_scorematch.covariance.jackknife import add_products
from pymc_scorematch.covariance.units import Units
from pymc_scorematch.design.rows import Rows, chosen_columns
from pymc_scorematch.display import Summary, summary_table
from pymc_scorematch.engine.problem import Problem
from pymc_scorematch.engine.source import TermData
from pymc_scorematch.errors import DataError, listing
from pymc_scorematch.fitting.hypotheses import WaldTest
from pymc_scorematch.networks.table import edge_design
from pymc_scorematch.numerics.jacobians import summing
from pymc_scorematch.numerics.matrices import ROUNDING
from pymc_scorematch.predictors.completion import Completer
from pymc_scorematch.predictors.networks import GraphFamily, pair_labels

_CELLS = 1_000_000
# The frequencies of a larger table are permuted in about this many pieces.
_MOST_PIECES = 50_000
# Statistics that differ by less than this share are ties.
_TIE = 1 - 1e-9


@dataclass(frozen=True, repr=False)
class NetworkTest(WaldTest):
    """The result of `Regression.compare_networks`. `edges` has a test for each pair."""

    permutations: int
    edges: Summary = field(compare=False)

    def __repr__(self) -> str:
        differing = self.edges.query("p_adjusted <= 0.05").sort_values("statistic", ascending=False)
        return (
            f"Permutation test of {self.hypothesis}: statistic {self.statistic:.4g} on {self.df} equations, "
            f"p = {self.p_value:.3g} from {self.permutations} permutations\n"
            f"Pairs that differ, at a family-wise 5%: {listing(differing.index) or 'none'}"
        )


def _basis(columns: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return orthogonal columns with the same span, apart from what is rounding error beside their `sizes`."""
    vectors, values, _ = np.linalg.svd(columns / sizes, full_matrices=False)
    return vectors[:, values > ROUNDING] * np.sqrt(len(columns))


def _designs(rows: Rows, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the design of `edges=`, however it is coded, into what stays without some covariates and what they add.

    The first part starts with a column of ones. Also mark the columns that those covariates change.
    """
    z = rows.covariates.others["edges"]
    first = np.zeros(len(z), dtype=int)
    held = rows.others["edges"].matrix(rows.frame.assign(**{name: rows.frame[name].array[first] for name in names}))
    sizes = np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    kept = np.column_stack([np.ones(len(z)), _basis(held - held.mean(axis=0), sizes)])
    tested = _basis(z - held, sizes)
    if not 0 < tested.shape[1] == _basis(np.hstack([kept, tested]), np.sqrt(len(z))).shape[1] - kept.shape[1]:
        raise DataError(f"{listing(names)} is constant, or collinear with the other terms of edges. Leave one out.")
    return kept, tested, ~np.isclose(z / sizes, held / sizes, rtol=0, atol=1e-12).all(axis=0)


def _gradients(family: GraphFamily, rows: Rows, term: TermData, kept: np.ndarray) -> np.ndarray:
    """Return each row's u for each pair under the null hypothesis, and beside them its influence on each interaction.

    One pair's difference moves its neighbours' u too, but not their influences, which therefore test single pairs.
    """
    family = family.with_edge_columns(kept.shape[1])
    covariates = replace(rows.covariates, others={**rows.covariates.others, "edges": kept})
    completer = Completer(family, covariates, rows.gaps, term.copies, is_steadied=True)
    found = completer.solve(replace(term, loss=term.loss.surrogate))
    pairs = family.interaction_index[:, 0]
    own = np.flatnonzero(~family.at_bound(found.theta)[: pairs[0]])
    used = np.concatenate([own, pairs])
    inverse = np.linalg.inv(found.jacobian[np.ix_(used, used)])[len(own) :]
    influence = np.zeros((len(found.source), len(pairs)))
    for block, gradients in family.problem(completer.covariates, found.term).row_gradients(0, found.theta):
        influence[block] = gradients[:, used] @ inverse.T
    influence = summing(found.source, found.shares) @ influence
    return np.hstack([influence @ np.linalg.inv(inverse[:, len(own) :]).T, influence])


def _by_unit(problem: Problem, units: Units) -> tuple[np.ndarray, ...]:
    """Return the pieces of the rows in the order of their units: each one's row, unit, weight and independent copies.

    A row of frequency w is w rows, which a permutation may part. Any other weight stays with its row.
    """
    (term,) = problem.terms
    is_repeated = term.sampling is None and not (term.frequencies % 1).any()
    copies = term.frequencies if is_repeated else np.ones(len(term.y))
    pieces = np.ceil(copies / np.ceil(copies.sum() / _MOST_PIECES)).astype(int)
    rows = np.repeat(np.arange(len(term.y)), pieces)
    codes = np.arange(len(rows)) if units.are_rows else units.of_rows(problem)[0][rows]
    rows = rows[np.argsort(codes, kind="stable")]
    weights = term.frequencies[rows] / pieces[rows]
    repeats = copies[rows] / pieces[rows] if units.are_rows else np.ones(len(rows))
    return rows, np.unique(np.sort(codes), return_inverse=True)[1], weights[:, None], repeats


def _shuffles(blocks: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return permutations, one in each row, that keep every position within its block."""
    if not np.ptp(blocks):
        return rng.permuted(np.tile(np.arange(len(blocks)), (count, 1)), axis=1)
    shuffled = np.argsort(blocks + rng.random((count, len(blocks))), axis=1)
    return shuffled[:, np.argsort(np.argsort(blocks, kind="stable"))]


def _permuted(
    z: np.ndarray, codes: np.ndarray, counts: Sequence[int], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield batches of permuted z: the units' means change places, and the deviations from them move within a unit."""
    sizes = np.bincount(codes)
    means = summing(codes) @ z / sizes[:, None]
    deviations = z - means[codes]
    varies_within = np.abs(deviations).max() > ROUNDING
    # The mean of a covariate that varies within clusters is noisier in small ones, so it moves among like sizes.
    strata = np.floor(np.log2(sizes)) * varies_within
    for count in counts:
        batch = means[_shuffles(strata, count, rng)[:, codes]]
        yield batch + deviations[_shuffles(codes, count, rng)] if varies_within else batch


def _statistics(
    z: np.ndarray, gradients: np.ndarray, codes: np.ndarray, repeats: np.ndarray | float = 1.0
) -> np.ndarray:
    """Return S' V^-1 S for each of a batch of z and each column u, with S the sum of z u and V its meat.

    Without clusters, a row may be the sum of several independent `repeats`.
    """
    count, rows, width = z.shape
    if codes[-1] + 1 == rows:
        z = z.swapaxes(1, 2)
        sums = (z.reshape(-1, rows) @ gradients).reshape(count, width, -1)
        products = (z / repeats)[:, :, None] * z[:, None]
        meats = (products.reshape(-1, rows) @ gradients**2).reshape(count, width, width, -1)
    else:
        totals = np.zeros((codes[-1] + 1, count * width, gradients.shape[1]))
        add_products(totals, codes, z.swapaxes(0, 1).reshape(rows, 1, -1), gradients[:, None])
        totals = totals.reshape(len(totals), count, width, -1)
        sums = totals.sum(axis=0)
        meats = np.einsum("gbpm,gbqm->bpqm", totals, totals)
    if width == 1:
        return sums[:, 0] ** 2 / np.maximum(meats[:, 0, 0], 1e-300)
    sums = sums.swapaxes(1, 2)[..., None]
    meats = np.moveaxis(meats, 3, 1)
    floor = 1e-12 * np.trace(meats, axis1=2, axis2=3)[..., None, None] + 1e-300
    return (sums * np.linalg.solve(meats + floor * np.eye(width), sums)).sum(axis=(2, 3))


def _p_values(statistics: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the share of `statistics`, whose first row is that of the data, that reach the observed ones."""
    return (statistics >= _TIE * observed).mean(axis=0)


def _edge_table(statistics: np.ndarray, responses: Sequence[str], estimate: np.ndarray | None, title: str) -> Summary:
    """Test each pair, and adjust by Westfall and Young's step-down maximum."""
    observed = statistics[0]
    rising = np.argsort(observed)
    stepped = _p_values(np.maximum.accumulate(statistics[:, rising], axis=1), observed[rising])
    adjusted = np.maximum.accumulate(stepped[::-1])[::-1][np.argsort(rising)]
    first, second = zip(*combinations(responses, 2), strict=True)
    columns = {"first": first, "second": second} | ({} if estimate is None else {"estimate": estimate})
    columns |= {"statistic": observed, "p_value": _p_values(statistics, observed), "p_adjusted": adjusted}
    notes = [title, f"p_adjusted: over {len(first)} pairs, by the largest statistic in each permutation"]
    return summary_table(columns, pd.Index(pair_labels(responses), name="pair"), notes)


def equal_networks(
    family: GraphFamily,
    rows: Rows,
    problem: Problem,
    units: Units,
    columns: str | Sequence[str] | None,
    permutations: int,
    rng: np.random.Generator,
    interaction: np.ndarray | None = None,
) -> NetworkTest:
    """Return the test. It needs no fit, but its table can show a fit's `interaction`."""
    (term,) = problem.terms
    names = chosen_columns(columns, edge_design(rows, "compare_networks").columns, "edges")
    units.check_independent("compare_networks")
    if family.size_bias is not None:
        raise ValueError(
            "compare_networks cannot allow for log_weight. Test the coefficients of edges one by one, by network(fit)."
        )
    if not term.loss.is_separable:
        raise ValueError("compare_networks needs a loss that declares its steps, such as DiscreteLoss.")
    kept, tested, is_changed = _designs(rows, names)
    gradients = _gradients(family, rows, term, kept)
    order, codes, weights, repeats = _by_unit(problem, units)
    kept = kept[order]
    tested = tested[order]
    gradients = weights * gradients[order]
    projection = np.linalg.solve(kept.T @ (weights * kept), (weights * kept).T)
    width = tested.shape[1]
    by_cluster = 0 if codes[-1] + 1 == len(codes) else (codes[-1] + 1) * gradients.shape[1] * width
    most = 1 + _CELLS // max(by_cluster, max(gradients.shape) * width**2)
    counts = [min(most, permutations - done) for done in range(0, permutations, most)]
    observed = _statistics((tested - kept @ (projection @ tested))[None], gradients, codes, repeats)
    # A piece moves as one unit. The statistic has its own variance in it, so its law stays that of single rows.
    batches = _permuted(tested, codes, counts, rng)
    permuted = [_statistics(z - kept @ (projection @ z), gradients, codes) for z in batches]
    joint, single = np.split(np.vstack([observed, *permuted]), 2, axis=1)
    totals = joint.sum(axis=1)
    estimate = None if interaction is None or is_changed.sum() > 1 else interaction[:, is_changed.argmax()]
    changed = listing(np.array(rows.others["edges"].names)[is_changed])
    edges = _edge_table(single, rows.responses, estimate, f"Interaction: {changed}")
    hypothesis = f"equal networks across {listing(names)}"
    p_value = float(_p_values(totals, totals[0]))
    return NetworkTest(hypothesis, float(totals[0]), len(edges) * width, p_value, permutations, edges)
