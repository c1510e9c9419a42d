"""Names and coordinates of a model's variables, in ArviZ's conventions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_scorematch.errors import suggestion


@dataclass(frozen=True)
class Layout:
    """Each variable's dimensions, and each dimension's labels."""

    dims: dict[str, tuple[str, ...]]
    coords: dict[str, Sequence[Any]]

    @classmethod
    def of(
        cls,
        shapes: Mapping[str, tuple[int, ...]],
        dims: Mapping[str, Sequence[str | None]],
        coords: Mapping[str, Sequence[Any] | None],
    ) -> "Layout":
        """Complete what a model declares, numbering the dimensions and labels that it leaves out."""
        layout = cls({}, {})
        for name, shape in shapes.items():
            given = [*dims.get(name, ()), *[None] * len(shape)]
            layout.dims[name] = tuple(
                f"{name}_dim_{axis}" if given[axis] is None or given[axis] in given[:axis] else str(given[axis])
                for axis in range(len(shape))
            )
            for dim, declared, size in zip(layout.dims[name], given, shape, strict=False):
                labels = None if declared is None else coords.get(declared)
                layout.coords[dim] = range(size) if labels is None or len(labels) != size else list(labels)
        return layout

    @classmethod
    def in_model(cls, shapes: Mapping[str, tuple[int, ...]], model: pm.Model) -> "Layout":
        """Return the layout of some of a model's variables."""
        return cls.of(shapes, model.named_vars_to_dims, model.coords)

    def as_in_pymc(self) -> "Layout":
        """Return the layout with the labels that `pm.sample` stores: if some of a dimension's are strings, all are.

        PyMC knows a posterior's dimensions again by those, and netCDF cannot hold mixed ones.
        """

        def stored(labels: Sequence[Any]) -> Sequence[Any]:
            is_plain = all(np.isscalar(label) for label in labels)
            return np.array(labels).tolist() if is_plain and any(isinstance(x, str) for x in labels) else labels

        return Layout(self.dims, {dim: stored(labels) for dim, labels in self.coords.items()})

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in self.dims[name])

    def select(self, var_names: str | Iterable[str] | None) -> list[str]:
        """Return the names asked for, or all of them."""
        names = list(self.dims if var_names is None else [var_names] if isinstance(var_names, str) else var_names)
        for name in names:
            if name not in self.dims:
                raise ValueError(f"There is no variable {name!r}. {suggestion(name, self.dims)}")
        return names

    def labels(self, names: Iterable[str]) -> list[str]:
        """Return one label, such as ``beta[x]``, for each element of the variables."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name in names
            for index in product(*(self.coords[dim] for dim in self.dims[name]))
        ]

    def unflatten(self, vector: np.ndarray, names: Iterable[str]) -> dict[str, np.ndarray]:
        """Split a vector into variables, undoing `flatten`."""
        values, start = {}, 0
        for name in names:
            shape = self.shape(name)
            values[name] = vector[start : start + prod(shape)].reshape(shape)
            start += prod(shape)
        return values

    def dataset(self, values: Mapping[str, np.ndarray], **leading: Sequence[Any] | np.ndarray) -> xr.Dataset:
        """Label arrays, which may have further dimensions in front."""
        used = {dim: pd.Index(self.coords[dim], tupleize_cols=False) for name in values for dim in self.dims[name]}
        arrays = {name: ((*leading, *self.dims[name]), value) for name, value in values.items()}
        return xr.Dataset(arrays, coords={dim: np.asarray(labels) for dim, labels in {**leading, **used}.items()})


def labelled(values: Mapping[Any, Any], model: pm.Model, **leading: np.ndarray) -> xr.Dataset:
    """Label arrays of a model's variables as `pm.sample` would. They may have further dimensions in front."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    shapes = {name: array.shape[len(leading) :] for name, array in arrays.items()}
    return Layout.in_model(shapes, model).as_in_pymc().dataset(arrays, **leading)


def flatten(values: Mapping[str, np.ndarray], names: Iterable[str]) -> np.ndarray:
    """Join variables into one vector, in the order of `Layout.labels`."""
    return np.concatenate([np.ravel(values[name]) for name in names])
