"""Networks of known truth, and exact maximum likelihood for those that can be enumerated."""

import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special

import pymc_scorematch as pms


@dataclass(frozen=True)
class Network:
    """Items on a ring. Neighbours attract, items three apart repel, and the rest are independent given those."""

    items: int
    levels: int = 2

    @property
    def names(self):
        return [f"y{j}" for j in range(self.items)]

    @property
    def formula(self):
        return " + ".join(self.names) + " ~ 1"

    @property
    def coupling(self):
        apart = np.abs(np.subtract.outer(*[np.arange(self.items)] * 2))
        apart = np.minimum(apart, self.items - apart)
        return (0.8 * (apart == 1) - 0.4 * (apart == 3)) / (self.levels - 1)

    @property
    def truth(self):
        return self.coupling[np.triu_indices(self.items, 1)]

    @property
    def threshold(self):
        level, middle = np.arange(self.levels), (self.levels - 1) / 2
        slope = np.linspace(-0.6, 0.4, self.items) / (self.levels - 1) - middle * self.coupling.sum(axis=1)
        return np.outer(slope, level) + 0.15 * level * (self.levels - 1 - level)

    def draw(self, rows, rng, cluster_size=1):
        """Draw rows. In clusters, each row repeats its cluster's first with probability 0.5."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pms.ApproximationWarning)
            y = pms.simulate(pms.OrdinalGraph(self.threshold, self.coupling), size=rows, random_seed=rng)
        cluster = np.arange(rows) // cluster_size
        y = np.where(rng.random((rows, 1)) < 0.5, y[cluster * cluster_size], y)
        return pd.DataFrame(y, columns=self.names).assign(cluster=cluster, group=cluster % 2)


def exact_fit(y):
    """Return the maximum likelihood estimates and standard errors: the thresholds, then the interactions."""
    sizes, (first, second) = y.max(axis=0) + 1, np.triu_indices(y.shape[1], 1)

    def statistics(y):
        own = [y[:, [j]] == np.arange(1, size) for j, size in enumerate(sizes)]
        return np.column_stack([*own, y[:, first] * y[:, second]]).astype(float)

    states, observed = statistics(np.array(list(product(*map(range, sizes))))), statistics(y).mean(axis=0)

    def loss(theta):
        gradient = special.softmax(states @ theta) @ states - observed
        return special.logsumexp(states @ theta) - observed @ theta, gradient

    def information(theta):
        return np.cov(states.T, aweights=special.softmax(states @ theta), ddof=0)

    theta = optimize.minimize(
        loss, np.zeros(len(observed)), jac=True, hess=information, method="trust-exact", tol=1e-9
    ).x
    return theta, np.sqrt(np.diag(np.linalg.inv(information(theta))) / len(y))
