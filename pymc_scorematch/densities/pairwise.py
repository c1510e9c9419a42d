"""What the densities with an interaction for each pair of responses share."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_scorematch.arrays import as_tensor
from pymc_scorematch.errors import DataError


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
    index = pt.arange(interaction.shape[-1])
    above = interaction * (index[:, None] < index)
    return above + pt.swapaxes(above, -1, -2)


def pull(values: TensorVariable, coupling: TensorVariable) -> TensorVariable:
    """Return the sum over k of coupling[j, k] values[k], for each row and response j."""
    return pt.dot(values, coupling) if coupling.ndim == 2 else (values[:, None, :] * coupling).sum(axis=2)
