"""Frozen records of tensors that share their leading axis, and operations on whole records."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchcream._tensors import refuse_half_precision, where_rows
from torchcream.errors import OptionError


@dataclass(frozen=True)
class Batched:
    """A record whose tensors share their leading axis."""

    def __getitem__(self, index: Any) -> Self:
        batch = map_tensors(self, lambda value: value[None]) if self._is_single() else self
        return map_tensors(batch, lambda value: value[index])

    def _is_single(self) -> bool:
        """Whether this is one item, which has no leading axis. It then acts as a batch of one."""
        return any(isinstance(value, Tensor) and value.ndim == 0 for value in vars(self).values())

    def __len__(self) -> int:
        """The length of the leading axis."""
        return 1 if self._is_single() else len(next(iter(tensors_of(self).values())))

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def to(self, device: Any = None, dtype: torch.dtype | None = None, non_blocking: bool = False) -> Self:
        """The same record on another device, as for a tensor. A dtype sets the precision, and keeps each kind."""
        return map_tensors(self, lambda value: moved(value, device, dtype, non_blocking))

    @classmethod
    def _stacked(cls, parts: Sequence[Self]) -> Self:
        return stack(parts)

    def cpu(self) -> Self:
        return self.to("cpu")

    def detach(self) -> Self:
        return map_tensors(self, Tensor.detach)


def moved(values: Tensor, device: Any, dtype: torch.dtype | None, non_blocking: bool) -> Tensor:
    """`Tensor.to`, except that complex values stay complex, real ones real, and counts and flags as they are."""
    like = torch.empty(0, dtype=torch.bool, device=values.device)
    # As for a tensor, the first argument may be a dtype or another tensor.
    like = (like if device is None else like.to(device)).to(dtype=dtype)
    refuse_half_precision(like.dtype)
    dtype = values.dtype
    if (like.is_floating_point() or like.is_complex()) and (values.is_floating_point() or values.is_complex()):
        dtype = like.dtype.to_complex() if values.is_complex() else like.dtype.to_real()
    return values.to(like.device, dtype, non_blocking=non_blocking)


def collated_by(kind: type, join: Callable[[Any], Any]) -> None:
    """Teach a `DataLoader` to join items of this kind, through the table that `default_collate` documents."""
    default_collate_fn_map[kind] = lambda items, collate_fn_map=None: join(items)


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


def take_rows(record: Record, index: Tensor) -> Record:
    """The rows of an ascending `index`. If that is all of them, nothing is gathered."""
    return record if len(index) == len(record) else record[index]


def put_rows(record: Record, index: Tensor, part: Record) -> Record:
    """A copy of `record` in which the rows `index` are those of `part`."""
    new = tensors_of(part)
    return _with(record, {name: old.index_copy(0, index, new[name]) for name, old in tensors_of(record).items()})


def select_rows(keep: Tensor, record: Record, other: Record) -> Record:
    """The rows of `record` where `keep` holds, and those of `other` elsewhere."""
    rest = tensors_of(other)
    merged = {name: where_rows(keep, value, rest[name]) for name, value in tensors_of(record).items()}
    return _with(record, merged)


def stack(parts: Sequence[Record]) -> Record:
    """Records as the rows of a new leading axis."""
    shapes = [{name: value.shape for name, value in tensors_of(part).items()} for part in parts]
    if any(own != shapes[0] for own in shapes):
        raise OptionError(f"{type(parts[0]).__name__} items of different sizes cannot be joined into one batch")
    return _with(parts[0], {name: torch.stack([getattr(part, name) for part in parts]) for name in shapes[0]})


collated_by(Batched, lambda parts: parts[0]._stacked(parts))


def concatenate(parts: Sequence[Record]) -> Record:
    if len(parts) == 1:
        return parts[0]
    return _with(parts[0], {name: torch.cat([getattr(p, name) for p in parts]) for name in tensors_of(parts[0])})
