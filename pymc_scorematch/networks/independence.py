"""A test that two responses are independent given the rest, whose far tail can be trusted.

A product of continuous responses has heavy tails, so its sandwich is too noisy for an adjustment over many pairs. Here
each node is fitted again without the other, on its own loss. Its residual is that loss's slope in its field.
Under the null their residuals a and b are independent with mean 0, and z = sum(a b) / sqrt(sum(a^2 b^2)) is Shah and
Peters' generalised covariance measure. If both are skewed, a sample often lacks the rare large products, and that
denominator is too small. So it is never taken below n mean(a^2) mean(b^2), which does not rest on those products.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from pymc_scorematch.covariance.sandwich import tail
from pymc_scorematch.engine.problem import Expansion, Problem
from pymc_scorematch.engine.source import Piece
from pymc_scorematch.engine.space import Basis
from pymc_scorematch.fitting.result import Fit, source_of
from pymc_scorematch.numerics.jacobians import dense
from pymc_scorematch.numerics.matrices import Spectrum, unit_axes

# A node's fit has settled within so many of its standard errors.
_SETTLED = 0.1


class _Node:
    """One response's loss given the others, as a function of a step in its `own` free coordinates."""

    def __init__(self, problem: Problem, theta: np.ndarray, response: int, edges: np.ndarray) -> None:
        blocks = [(rows, count, pieces[response]) for rows, count, pieces in problem.pieces(0, theta, surrogate=True)]
        predictors = blocks[0][2].predictors
        used = np.unique(np.concatenate([each.index for each in predictors]))
        self.own = used[~problem.space.at_bound(theta)[used]]
        self._field = next(place for place, each in enumerate(predictors) if np.isin(each.index, edges).any())
        self._theta, self._weights = theta[self.own], problem.terms[0].frequencies
        self._blocks = [(rows, piece, self._jacobians(piece, count)) for rows, count, piece in blocks]

    def _jacobians(self, piece: Piece, rows: int) -> np.ndarray:
        """Return the predictors' slopes, of shape (predictors, rows, coordinates)."""
        jacobians = np.zeros((len(piece.predictors), rows, len(self.own)))
        for jacobian, each in zip(jacobians, piece.predictors, strict=True):
            is_own = np.isin(each.index, self.own)
            jacobian[:, np.searchsorted(self.own, each.index[is_own])] = dense(each.design)[:, is_own]
        return jacobians

    def _at(self, step: np.ndarray, order: int) -> tuple[Expansion, np.ndarray]:
        """Return the loss with its derivatives up to some order, and each row's residual."""
        (value, gradient, hessian), residuals = Expansion.constant(0.0, len(step)), np.zeros(len(self._weights))
        for rows, piece, jacobians in self._blocks:
            weights, outputs = self._weights[rows], piece.shifted(list(jacobians @ step), order, jacobians.shape[1])
            slopes = np.array(outputs[1 : 1 + len(jacobians)])
            value, residuals[rows] = value + weights @ outputs[0], slopes[self._field]
            gradient += np.ravel(weights * slopes) @ jacobians.reshape(-1, len(step))
            if order == 2:
                pulled = np.einsum("n,nab,bnp->anp", weights, piece.curvatures(outputs), jacobians)
                hessian += np.tensordot(jacobians, pulled, ([0, 1], [0, 1]))
        return Expansion(value, gradient, hessian), residuals

    def residuals(self, edges: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the residuals at the minimum without each of some edges. Unless it is strong, one step gets there."""
        (_, gradient, hessian), residuals = self._at(np.zeros(len(self.own)), 2)
        inverse = Spectrum(hessian).solve(np.eye(len(hessian)))
        # The residuals' variance over their curvature turns the loss's own scale into standard errors.
        spread = sum((self._weights * residuals**2)[r] @ each[self._field] ** 2 for r, _, each in self._blocks)
        places = np.searchsorted(self.own, edges)
        unit = np.sqrt(np.median((spread / np.diag(hessian))[places]))
        for place in places:
            step = -inverse @ gradient
            step -= inverse[place] * (self._theta + step)[place] / inverse[place, place]
            (_, left, _), found = self._at(step, 1)
            if (
                not left @ inverse @ left - (inverse[place] @ left) ** 2 / inverse[place, place]
                < (_SETTLED * unit) ** 2
            ):
                rest = np.delete(np.arange(len(step)), place)
                axes = unit_axes(hessian, rest) * unit
                found = self._at(self._minimum(step, axes, unit**2), 1)[1]
            yield found

    def _minimum(self, start: np.ndarray, axes: np.ndarray, scale: float) -> np.ndarray:
        """Search along some axes, each of which is about a standard error long."""

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = self._at(start + axes @ x, 1)[0]
            return value / scale, gradient @ axes / scale

        found = scipy.optimize.minimize(loss, np.zeros(axes.shape[1]), jac=True, options={"gtol": _SETTLED / 10})
        return start + axes @ found.x


def independence_tests(fit: Fit, edges: np.ndarray) -> np.ndarray:
    """Return each pair's p-value, for a fit of a network's own nodes. `edges` are the pairs' positions in theta."""
    problem, settings, _ = source_of(fit)
    problem, theta = problem.in_basis(Basis()), fit._record["theta"]
    (term,), spent = problem.terms, 0.0
    products, mean_squares = np.ones((len(term.y), len(edges))), np.ones(len(edges))
    for response in range(term.responses):
        node = _Node(problem, theta, response, edges)
        pairs = np.flatnonzero(np.isin(edges, node.own))
        residuals = np.column_stack(list(node.residuals(edges[pairs])))
        products[:, pairs] *= residuals
        mean_squares[pairs] *= np.average(residuals**2, axis=0, weights=term.frequencies)
        # Each node's regression on the others uses up some of the rows.
        spent += len(node.own) / term.responses
    sandwich = (settings.units.totals(problem, [products]) ** 2).sum(axis=0)
    if_independent = mean_squares * (term.frequencies**2 / np.maximum(term.copies, term.copies == 0)).sum()
    z = term.frequencies @ products / np.sqrt(np.maximum(sandwich, if_independent))
    return 2 * tail(fit.df, z * np.sqrt(max(1 - spent / problem.count_rows(), 0)))
