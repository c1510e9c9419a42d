"""Try a density out before there is a fit: its shapes, its assumptions, and what a choice of loss needs."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import check_finite
from pymc_scorematch.densities.base import BaseDensity
from pymc_scorematch.errors import DataError
from pymc_scorematch.losses.assumptions import Inspection, check_assumptions
from pymc_scorematch.losses.base import Loss
from pymc_scorematch.losses.continuous import ContinuousLoss
from pymc_scorematch.supports.box import Box
from pymc_scorematch.symbolic.probing import Probe, is_probeable
from pymc_scorematch.symbolic.structure import shared_inputs


def check_parameters(density: BaseDensity, values: Sequence[np.ndarray], y: np.ndarray) -> None:
    """Refuse values of a built-in density's parameters that do not line up with the rows of y."""
    for (name, axes), value in zip(density.signature.items(), values, strict=False):
        wanted = y.shape + y.shape[-1:] * axes
        sizes = zip(value.shape[::-1], wanted[::-1], strict=False)
        if value.ndim > len(wanted) or any(size not in (1, full) for size, full in sizes):
            raise DataError(
                f"{name} has shape {value.shape}, which does not fit a response of shape {y.shape}. Give one value "
                "or one for each row, flatten an (n, 1) column, and change all data together in pm.set_data."
            )
        if value.shape[:1] == y.shape[:1]:
            check_finite(np.where(np.isinf(value), 0, value), f"{name}, or a covariate in it,")


class Trials:
    """A density at trial values of the model's parameters."""

    def __init__(self, density: BaseDensity, y: np.ndarray) -> None:
        self._density, self._y = density, y
        self.available = is_probeable(density.tensors)
        self._on_real_box = isinstance(density.support, Box) and not density.support.discrete

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self._density.tensors)

    def _at(self, index: int) -> BaseDensity:
        return self._density.with_tensors(self._probe(index))

    def check(self, loss: Loss | str | None) -> None:
        """Refuse shapes that do not line up, and a user's function that breaks the method's assumptions."""
        try:
            values = self._probe(0)
            if not self._density.signature:
                self._at(0).numeric_logp(self._y.shape[1] if self._y.ndim == 2 else None)(self._y)
        except ParameterValueError:
            return
        except (ValueError, AssertionError, IndexError) as error:
            raise DataError(f"The density does not fit a response of shape {self._y.shape}: {error}") from error
        check_parameters(self._density, values, self._y)
        if not self._density.signature:
            check_assumptions(self._at(0), self._at(1), self._y)
        if isinstance(loss, ContinuousLoss) and callable(loss.weight) and self._on_real_box:
            Inspection(self._at(0), self._y).check_weight(loss)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, list[tuple[int, int, int]]]:
        """The row-wise parameters at many trial values, and each column's trial, parameter and place in it."""
        rows, found, places = len(self._y), [np.empty((len(self._y), 0))], list[tuple[int, int, int]]()
        for index in range(min(self._probe.size + 1, 200) if self.available else 0):
            for number, value in enumerate(self._probe(index)[: len(self._density.params)]):
                if value.shape[:1] == (rows,):
                    finite = np.flatnonzero(np.isfinite(value.reshape(rows, -1)).all(axis=0))
                    found.append(value.reshape(rows, -1)[:, finite])
                    places += [(index, number, int(place)) for place in finite]
        return np.hstack(found), places

    def predictors(self) -> np.ndarray:
        """Return columns that span the covariates."""
        return self._columns[0]

    def predictor_graphs(self, columns: np.ndarray) -> TensorVariable | None:
        """Return some of `predictors` as a tensor of the model's data, unless no data can change."""
        if not shared_inputs(self._density.params):
            return None
        frozen, found = cache(self._probe.frozen), []
        for index, number, place in (self._columns[1][column] for column in columns):
            graph = pt.cast(frozen(index)[number], "float64")
            found.append(graph if graph.ndim == 1 else graph.reshape((graph.shape[0], -1))[:, place])
        return pt.stack(found, axis=1)

    def has_pole(self) -> bool:
        """Say whether the score may grow without limit at a bound. That of a built-in density never does."""
        if self._density.signature:
            return False
        return not (self.available and self._on_real_box) or Inspection(self._at(0), self._y).has_pole()
