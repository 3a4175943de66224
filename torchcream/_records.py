"""Frozen records of tensors that share their leading axis, and operations on whole records."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor


@dataclass(frozen=True)
class Batched:
    """A record whose tensors share their leading axis."""

    def __getitem__(self, index: Any) -> Self:
        return map_tensors(self, lambda value: value[index])

    def to(self, device: torch.device | str) -> Self:
        """The same record on another device."""
        return map_tensors(self, lambda value: value.to(device))


Record = TypeVar("Record", bound=Batched)


def tensors_of(record: Batched) -> dict[str, Tensor]:
    return {name: value for name, value in vars(record).items() if isinstance(value, Tensor)}


def _with(record: Record, tensors: dict[str, Tensor]) -> Record:
    """`dataclasses.replace` without its checks, which would take much of the time of a small fit."""
    other = object.__new__(type(record))
    vars(other).update(vars(record), **tensors)
    return other


def map_tensors(record: Record, function: Callable[[Tensor], Tensor]) -> Record:
    return _with(record, {name: function(value) for name, value in tensors_of(record).items()})


def with_batch_shape(record: Record, batch: Sequence[int]) -> Record:
    """The record with its leading axis reshaped to `batch`."""
    return map_tensors(record, lambda values: values.reshape((*batch, *values.shape[1:])))


def put_rows(record: Record, index: Tensor, part: Record) -> Record:
    """A copy of `record` in which the rows `index` are those of `part`."""
    new = tensors_of(part)
    return _with(record, {name: old.index_copy(0, index, new[name]) for name, old in tensors_of(record).items()})


def select_rows(keep: Tensor, record: Record, other: Record) -> Record:
    """The rows of `record` where `keep` holds, and those of `other` elsewhere."""
    rest = tensors_of(other)
    merged = {
        name: torch.where(keep.reshape(-1, *[1] * (value.ndim - 1)), value, rest[name])
        for name, value in tensors_of(record).items()
    }
    return _with(record, merged)


def concatenate(parts: Sequence[Record]) -> Record:
    if len(parts) == 1:
        return parts[0]
    return _with(parts[0], {name: torch.cat([getattr(p, name) for p in parts]) for name in tensors_of(parts[0])})
