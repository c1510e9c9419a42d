"""Size-biased sampling."""

from collections.abc import Callable

from pytensor.tensor import TensorVariable

from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.densities.custom import Density, check_one_per_row
from pymc_scorematch.graphs.tracing import Template, trace


class Weighted(BaseDensity):
    r"""A density seen through a sampling weight: :math:`\log p(y) = \log p_\text{base}(y) + \log w(y)`.

    Parameters
    ----------
    base : density
        The population's density, continuous or discrete.
    log_weight : callable
        The log of the chance that a row with response y is recorded, up to a constant, as a PyTensor
        function of shape (n,). ``pt.log`` gives length-biased sampling.
    """

    def __init__(self, base: BaseDensity, log_weight: Callable[..., TensorVariable]) -> None:
        if not isinstance(base, BaseDensity) or not callable(log_weight):
            raise TypeError("Weighted takes a density and a function of y, as in Weighted(CMP(...), pt.log).")
        super().__init__(base.params, base.support)
        self._base, self._log_weight = base, log_weight

    def __repr__(self) -> str:
        return f"Weighted {self._parts()[0]!r}"

    @property
    def default_loss(self) -> str | None:  # type: ignore[override]
        return self._base.default_loss

    def _parts(self) -> tuple[BaseDensity, Density]:
        count = len(self._base.params)
        base = self._base.with_tensors([*self.params[:count], self.support.lower, self.support.upper])
        return base, Density(self._log_weight, *self.params[count:], support=self.support)

    def logp(self, y: TensorVariable) -> TensorVariable:
        base, weight = self._parts()
        return base.logp(y) + weight.logp(y)

    def log_ratio(self, y: TensorVariable, step: int, inside: TensorVariable) -> TensorVariable:
        base, weight = self._parts()
        return base.log_ratio(y, step, inside) + weight.log_ratio(y, step, inside)

    def score(self, y: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        (first, second), (more_first, more_second) = (part.score(y) for part in self._parts())
        return first + more_first, second + more_second

    def bind(self, dimension: int | None) -> "Weighted":
        if isinstance(self._log_weight, Template):
            return self
        template, params = trace(self._log_weight, dimension)
        check_one_per_row(template.output, "log_weight")
        bound = Weighted(self._parts()[0].bind(dimension), template)
        return bound.with_tensors([*bound.params, *params, self.support.lower, self.support.upper])

    def response_shape(self) -> tuple[tuple[int, ...], int | None]:
        rows, dimension = self._parts()[0].response_shape()
        return rows or Density(self.logp, support=self.support)._rows(dimension), dimension
