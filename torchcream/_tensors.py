"""Tensor helpers that every layer uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcream.errors import OptionError


def as_tensor(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor from anything array-like, without rounding Python floats to single precision."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    return values if dtype is None else values.to(dtype)


def as_pairs(values: Tensor) -> Tensor:
    """Complex values as (..., 2) doubles, which survive `.double()` and `.float()` on a module."""
    return torch.view_as_real(values.detach().to(torch.complex128).resolve_conj()).clone().contiguous()


def power(values: Tensor) -> Tensor:
    """|x|² per entry, without the square root that `abs` takes."""
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def energy(values: Tensor) -> Tensor:
    """Σ|x|² over the last axis."""
    pairs = torch.view_as_real(values.resolve_conj()).flatten(-2)
    return pairs.square().sum(-1) if pairs.requires_grad else torch.linalg.vector_norm(pairs, dim=-1).square()


def unit_scale(snapshots: Tensor) -> Tensor:
    """(B, 1, 1, 1) powers of two, which round nothing, that bring each capture's largest value to about 1."""
    size = torch.view_as_real(snapshots.detach().resolve_conj().contiguous()).abs().flatten(1).amax(1).double()
    return torch.where(size > 1e-300, torch.exp2(-size.log2().round()), 1)[:, None, None, None]


def phasor(phase: Tensor) -> Tensor:
    """exp(j·phase); several times faster than `torch.polar` or a complex `exp`."""
    return torch.complex(phase.cos(), phase.sin())


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Inner products leftᵢᴴ·rightⱼ of the rows of (..., I, P) and (..., J, P), as (..., I, J)."""
    return left.conj() @ right.mT


def diagonal(matrices: Tensor) -> Tensor:
    """The real diagonal of Hermitian matrices."""
    return matrices.diagonal(dim1=-2, dim2=-1).real


def identity(like: Tensor) -> Tensor:
    """The identity that matches the square matrices `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def loaded(matrices: Tensor, loading: float = 1e-13) -> Tensor:
    """Hermitian matrices with their diagonals raised by a fraction, so that none is exactly singular."""
    return matrices + torch.diag_embed(loading * diagonal(matrices).detach().abs() + 1e-100)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """A batched solve that neither raises nor waits for the device when one system is singular."""
    return torch.linalg.solve_ex(matrices, right).result


def inverse(matrices: Tensor) -> Tensor:
    """The inverse of Hermitian matrices that may be singular."""
    return torch.linalg.inv_ex(loaded(matrices)).inverse


def pick(values: Tensor, index: Tensor, dim: int = 1) -> Tensor:
    """`values` gathered along `dim`; `index` is broadcast over the axes that it lacks at the end."""
    return torch.take_along_dim(values, index.reshape(*index.shape, *[1] * (values.ndim - index.ndim)), dim)


def pending(mask: Tensor, fixed: bool = False) -> Tensor:
    """Indices where `mask` holds: the one host synchronisation of an iteration. All indices if `fixed`."""
    if fixed or mask.is_meta:
        return torch.arange(len(mask), device=mask.device)
    return mask.nonzero()[:, 0]


def chunk_length(bytes_each: int, device: torch.device, cpu_bytes: int = 2**23) -> int:
    """How many items to process at once: a CPU wants them in cache, a GPU wants to be kept busy."""
    return max(1, (cpu_bytes if device.type == "cpu" else 2**30) // max(1, bytes_each))


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Room for a large result. NumPy asks the system for huge pages, which are several times quicker to first fill."""
    if like.device.type != "cpu":
        return like.new_empty(tuple(shape))
    return torch.from_numpy(np.empty(shape, like.new_empty(0).numpy().dtype))


def resolve_device(name: str | torch.device) -> torch.device:
    """The device for a `--device` value. `auto` never picks MPS, which lacks double precision."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise OptionError(f"unknown device {name!r}; use auto, cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise OptionError(f"device {name!r} is not supported; use auto, cpu, cuda or cuda:N")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise OptionError(f"device {name!r} is not available: found {torch.cuda.device_count()} CUDA devices")
    return device


@dataclass(frozen=True)
class Batched:
    """A record whose tensors share their leading axis."""

    def _tensors(self) -> dict[str, Tensor]:
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in values if isinstance(value, Tensor)}

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(value) for name, value in self._tensors().items()})

    def _put(self, index: Tensor, part: Self) -> Self:
        """A copy in which the rows `index` are those of `part`."""
        new = part._tensors()
        return replace(self, **{name: old.index_copy(0, index, new[name]) for name, old in self._tensors().items()})

    def _where(self, keep: Tensor, other: Self) -> Self:
        """This record's rows where `keep` holds, and the other's elsewhere."""
        rest = other._tensors()
        merged = {
            name: torch.where(keep.reshape(-1, *[1] * (value.ndim - 1)), value, rest[name])
            for name, value in self._tensors().items()
        }
        return replace(self, **merged)

    @classmethod
    def _concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return replace(parts[0], **{name: torch.cat([getattr(p, name) for p in parts]) for name in parts[0]._tensors()})

    def __getitem__(self, index: Any) -> Self:
        return self._map(lambda value: value[index])

    def to(self, device: torch.device | str) -> Self:
        """The same record on another device."""
        return self._map(lambda value: value.to(device))
