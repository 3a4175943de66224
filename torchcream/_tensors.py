"""Making tensors from what users give, and selecting from them."""

import copy
import reprlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcream.errors import OptionError

LEAST_SINGLE_POWER = 1e-25
"""Below this, squares in single precision begin to vanish."""
# Below this a double has no reciprocal, so a capture this small counts as all zero.
_SMALLEST_SCALED = 1e-300


def as_tensor(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor from anything array-like, without rounding Python floats to single precision."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
        except (ValueError, TypeError, RuntimeError) as error:
            raise OptionError(
                f"expected an array of numbers, and this {type(values).__name__} is none: {error}"
            ) from None
        if array.dtype.kind not in "biufc":
            raise OptionError(f"expected an array of numbers, not {reprlib.repr(values)}")
        if array.dtype in (np.longdouble, np.clongdouble):
            array = array.astype(complex if array.dtype.kind == "c" else float)
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    return values if dtype is None else values.to(dtype)


def refuse_half_precision(dtype: torch.dtype) -> None:
    if dtype in (torch.float16, torch.bfloat16, torch.complex32):
        raise OptionError(
            f"half precision ({dtype}) is too coarse for phases and would give wrong angles; use single or double"
        )


def copied_to(state: Any, device: torch.device) -> Any:
    """A copy of nested containers, modules and this package's objects, with every tensor on `device`."""
    copies: dict[int, Any] = {}

    def moved(value: Any) -> Any:
        if id(value) in copies:
            return copies[id(value)]
        if isinstance(value, Tensor | torch.device):
            return value.to(device) if isinstance(value, Tensor) else device
        if isinstance(value, torch.nn.Module):
            return copies.setdefault(id(value), copy.deepcopy(value).to(device))
        if type(value) in (list, tuple):
            return type(value)(map(moved, value))
        if type(value) is dict:
            return {moved(key): moved(item) for key, item in value.items()}
        if type(value).__module__.startswith("torchcream."):
            other = copies[id(value)] = copy.copy(value)
            vars(other).update(moved(vars(value)))
            return other
        return value

    return moved(state)


def as_pairs(values: Tensor) -> Tensor:
    """Complex values as (..., 2) doubles, which survive `.double()` and `.float()` on a module."""
    return torch.view_as_real(values.detach().to(torch.complex128).resolve_conj()).clone().contiguous()


def unit_scale(snapshots: Tensor) -> Tensor:
    """(B, 1, 1, 1) powers of two, which round nothing, that bring each capture's largest value to about 1."""
    size = torch.view_as_real(snapshots.detach().resolve_conj().contiguous()).abs().flatten(1).amax(1).double()
    return torch.where(size > _SMALLEST_SCALED, torch.exp2(-size.log2().round()), 1)[:, None, None, None]


def rows_of(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]` for ascending and distinct indices, without a copy if they are all there."""
    return values if len(index) == len(values) else values[index]


def where_rows(keep: Tensor, values: Tensor, others: Tensor) -> Tensor:
    """The rows of `values` where the (B,) `keep` holds, and those of `others` elsewhere."""
    return torch.where(keep.reshape(-1, *[1] * (values.ndim - 1)), values, others)


def marks_of(index: Tensor, count: int) -> Tensor:
    """(..., count) whether each place is the (...) `index`. Unlike `one_hot`, it reads nothing back to check."""
    return index[..., None] == torch.arange(count, device=index.device)


def pick(values: Tensor, index: Tensor, dim: int = 1) -> Tensor:
    """`values` gathered along `dim`; `index` is broadcast over the axes that it lacks at the end."""
    return torch.take_along_dim(values, index.reshape(*index.shape, *[1] * (values.ndim - index.ndim)), dim)
