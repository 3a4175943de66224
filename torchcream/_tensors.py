"""Making tensors from what users give, and selecting from them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

# Below this a double has no reciprocal, so a capture this small counts as all zero.
_SMALLEST_SCALED = 1e-300


def as_tensor(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor from anything array-like, without rounding Python floats to single precision."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    return values if dtype is None else values.to(dtype)


def as_pairs(values: Tensor) -> Tensor:
    """Complex values as (..., 2) doubles, which survive `.double()` and `.float()` on a module."""
    return torch.view_as_real(values.detach().to(torch.complex128).resolve_conj()).clone().contiguous()


def unit_scale(snapshots: Tensor) -> Tensor:
    """(B, 1, 1, 1) powers of two, which round nothing, that bring each capture's largest value to about 1."""
    size = torch.view_as_real(snapshots.detach().resolve_conj().contiguous()).abs().flatten(1).amax(1).double()
    return torch.where(size > _SMALLEST_SCALED, torch.exp2(-size.log2().round()), 1)[:, None, None, None]


def pick(values: Tensor, index: Tensor, dim: int = 1) -> Tensor:
    """`values` gathered along `dim`; `index` is broadcast over the axes that it lacks at the end."""
    return torch.take_along_dim(values, index.reshape(*index.shape, *[1] * (values.ndim - index.ndim)), dim)
