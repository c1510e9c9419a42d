"""Which edges a network has: a spike-and-slab posterior on the quadratic expansion of its loss.

The responses' own parameters are profiled out, which leaves a curvature S and a meat K over the edges. The loss counts
as a log likelihood of precision S / r. The one rate r = tr(S^-1 K) / p is stable where a whole sandwich is noisy.
Each edge is 0 or normal, and the share that are not 0 has a uniform prior. No row is read again.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_scorematch.engine.problem import Expansion
from pymc_scorematch.numerics.matrices import Spectrum, block

_RATE_STEPS = 30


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
