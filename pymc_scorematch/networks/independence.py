"""A test that two responses are independent given the rest, whose far tail can be trusted.

A product of continuous responses has heavy tails, so its sandwich is too noisy for an adjustment over many pairs. Here
each node is fitted again without the other, by one Newton step on its own loss. Its residual is that loss's slope in
its field. Under the null their residuals a and b are independent with mean 0, and z = sum(a b) / sqrt(sum(a^2 b^2))
has light tails. This is Shah and Peters' generalised covariance measure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_scorematch.covariance.sandwich import tail
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.numerics.jacobians import Predictor, dense
from pymc_scorematch.numerics.matrices import Spectrum


def _jacobians(predictors: Sequence[Predictor], own: np.ndarray, rows: int) -> np.ndarray:
    """Return a node's predictors' slopes in its `own` coordinates, of shape (rows, predictors, coordinates)."""
    jacobians = np.zeros((rows, len(predictors), len(own)))
    for place, each in enumerate(predictors):
        is_own = np.isin(each.index, own)
        jacobians[:, place, np.searchsorted(own, each.index[is_own])] = dense(each.design)[:, is_own]
    return jacobians


def _steps(gradient: np.ndarray, hessian: np.ndarray, theta: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return, in each column, the Newton step to a node's minimum with one of its `edges` held at 0."""
    inverse = Spectrum(hessian).solve(np.eye(len(theta)))
    step = -inverse @ gradient
    return step[:, None] - inverse[:, edges] * (theta + step)[edges] / np.diag(inverse)[edges]


def independence_tests(fit: Fit, edges: np.ndarray) -> np.ndarray:
    """Return each pair's p-value, for a fit of a network's own nodes. `edges` are the pairs' positions in theta."""
    problem, settings, _ = source_of(fit)
    problem, theta = problem.in_basis(Basis()), fit._record["theta"]
    (term,), free = problem.terms, np.flatnonzero(~problem.space.at_bound(theta))
    owns: dict[int, np.ndarray] = {}
    gradients: list[Any] = [0] * term.responses
    hessians: list[Any] = [0] * term.responses
    for rows, nodes in problem.row_expansions(0, theta):
        weights = term.frequencies[rows]
        for j, (predictors, slopes, curvatures) in enumerate(nodes):
            owns[j] = np.intersect1d(np.concatenate([each.index for each in predictors]), free)
            jacobians = _jacobians(predictors, owns[j], len(weights))
            gradients[j] += np.einsum("n,na,nap->p", weights, slopes, jacobians)
            hessians[j] += np.tensordot(jacobians, weights[:, None, None] * curvatures @ jacobians, ([0, 1], [0, 1]))
    products = np.ones((len(term.y), len(edges)))
    for rows, nodes in problem.row_expansions(0, theta):
        for j, (predictors, slopes, curvatures) in enumerate(nodes):
            pairs = np.flatnonzero(np.isin(edges, owns[j]))
            steps = _steps(gradients[j], hessians[j], theta[owns[j]], np.searchsorted(owns[j], edges[pairs]))
            field = next(place for place, each in enumerate(predictors) if edges[pairs[0]] in each.index)
            change = np.einsum("na,nap->np", curvatures[:, field], _jacobians(predictors, owns[j], len(slopes))) @ steps
            products[np.ix_(np.arange(len(products))[rows], pairs)] *= slopes[:, field, None] + change
    z = term.frequencies @ products / np.linalg.norm(settings.units.totals(problem, [products]), axis=0)
    # Each node's regression on the others uses up some of the rows.
    spent = np.mean([len(own) for own in owns.values()])
    return 2 * tail(fit.df, z * np.sqrt(max(1 - spent / problem.count_rows(), 0)))
