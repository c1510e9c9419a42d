"""Networks that are made of nodes: densities of one response, each tilted by its neighbours."""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError
from pymc_scorematch.laws.markov import Change
from pymc_scorematch.symbolic.program import Program


def as_coupling(interaction: Any) -> TensorVariable:
    """Return the symmetric matrix, or one for each row, whose entries above the diagonal are `interaction`'s."""
    interaction = as_tensor(interaction, "interaction")
    if interaction.ndim not in (2, 3):
        raise DataError(
            "interaction must be a (d, d) matrix, read above its diagonal, or (n, d, d) with one for each row; it "
            f"has {interaction.ndim} axes."
        )
    if len(set(interaction.type.shape[-2:]) - {None}) > 1:
        raise DataError(f"interaction must be square, but it has shape {interaction.type.shape}.")
    size = interaction.type.shape[-1]
    index = pt.arange(interaction.shape[-1]) if size is None else np.arange(size)
    above = interaction * (index[:, None] < index)
    return above + pt.swapaxes(above, -1, -2)


def pull(values: TensorVariable, coupling: TensorVariable) -> TensorVariable:
    """Return the sum over k of coupling[j, k] values[k], for each row and response j."""
    return pt.dot(values, coupling) if coupling.ndim == 2 else (values[:, None, :] * coupling).sum(axis=2)


@cache
def _on_vectors(statistic: Callable[[TensorVariable], TensorVariable]) -> Program:
    y = pt.dvector()
    return Program([[y]], [statistic(y)])


class Tilted(BaseDensity):
    """One response of a `network` given the others, with log p(y) = f(y) + field s(y).

    f is the network's node, whose parameters come before the field, and s is its statistic.
    """

    def __init__(self, network: type["NodeGraph"], *params: TensorVariable) -> None:
        self._network = network
        super().__init__(params, network.node(*params[:-1]).support)

    def _node(self) -> BaseDensity:
        return self._network.node(*self.params[:-1])

    def logp(self, y: TensorVariable) -> TensorVariable:
        return self._node().logp(y) + self.params[-1] * self._network.statistic(y)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        statistic = self._network.statistic
        change = statistic(pt.switch(inside, y + step, y)) - statistic(y)
        return self._node().log_ratio(y, step, inside) + self.params[-1] * change


class NodeGraph(BaseDensity):
    r"""Responses of one kind, joined by pairwise interactions. A subclass names its `node` f and its `statistic` s.

    .. math:: \log p(y) = \sum_j f(y_j) + \sum_{j<k} \theta_{jk} s(y_j) s(y_k)

    Parameters
    ----------
    *params : tensors or arrays, shape (), (d,) or (n, d)
        Those of the node, for each response.
    interaction : tensor or array, shape (d, d) or (n, d, d)
        Only the entries above the diagonal are read. A zero makes two responses independent given the rest.
    """

    # A density of one response on a box, whose `logp` works element by element.
    node: ClassVar[Any]
    statistic: ClassVar[Callable[[TensorVariable], TensorVariable]]
    multivariate = True

    def __init_subclass__(cls) -> None:
        cls.signature = {**cls.node.signature, "interaction": 1}
        cls.edge_advice = cls.node.edge_advice

    def __init__(self, *params: Any, interaction: Any) -> None:
        own = [as_tensor(value, name) for name, value in zip(self.node.signature, params, strict=True)]
        super().__init__([*own, as_coupling(interaction)], self.node(*own).support)

    @classmethod
    def statistic_of(cls, y: np.ndarray) -> np.ndarray:
        """Return `statistic` for an array."""
        return _on_vectors(cls.statistic)(y.ravel())[0].reshape(y.shape)

    def _parts(self, params: Any) -> tuple[Any, Any, Any]:
        """Return the node's parameters, the couplings, and the sum of any further ones, which adds to each field."""
        count = len(self.node.signature)
        return params[:count], params[count], sum(params[count + 1 :])

    def _given_others(self, y: TensorVariable, share: float = 1) -> Tilted:
        own, coupling, tilt = self._parts(self.params)
        return Tilted(type(self), *own, tilt + share * pull(type(self).statistic(y), coupling))

    def logp(self, y: TensorVariable) -> TensorVariable:
        # Each pair appears in the fields of both of its members.
        return self._given_others(y, 0.5).logp(y).sum(axis=1)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        return self._given_others(y).log_ratio(y, step, inside)

    def score(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        return self._given_others(y).score(y)

    def _change(self, dimension: int) -> Change:
        own, coupling, tilt = self._parts(self._values())
        new, old, *inputs = (pt.dvector() for _ in range(len(own) + 3))
        node = Tilted(type(self), *inputs)
        difference = Program([[new, old, *inputs]], [node.logp(new) - node.logp(old)])

        def change(y: np.ndarray, j: int, values: np.ndarray) -> np.ndarray:
            field = np.einsum("...k,...k", self.statistic_of(y), coupling[..., j, :])
            *params, own_tilt = (np.broadcast_to(each, y.shape)[..., j] for each in (*own, tilt))
            return difference(*map(np.ravel, (values, y[..., j], *params, field + own_tilt)))[0].reshape(values.shape)

        return change
