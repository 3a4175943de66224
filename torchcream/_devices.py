"""Choosing a device, and using it well: how much to process at once, and when to wait for it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcream.errors import OptionError

_CACHE_BYTES, _GPU_CHUNK_BYTES = 2**23, 2**30


def indices_where(mask: Tensor, fixed: bool = False) -> Tensor:
    """Indices where `mask` holds: the one host synchronisation of an iteration. All indices if `fixed`."""
    if fixed or mask.is_meta:
        return torch.arange(len(mask), device=mask.device)
    return mask.nonzero()[:, 0]


def chunk_length(bytes_each: int, device: torch.device, cpu_bytes: int = _CACHE_BYTES) -> int:
    """How many items to process at once: a CPU wants them in cache, a GPU wants to be kept busy."""
    return max(1, (cpu_bytes if device.type == "cpu" else _GPU_CHUNK_BYTES) // max(1, bytes_each))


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
