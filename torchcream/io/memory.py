"""Refusing what will not fit in memory, before any of it is read."""

import math
import re
from pathlib import Path

from torchcream._files import PathLike
from torchcream.errors import FileError

MOST_VALUES = 2**31
"""In one array, counting real and imaginary parts: 8 GiB in single precision."""
# An array is held once as it was read, and once more while its axes or its type change.
_COPIES = 2


def available_bytes() -> float:
    """What the system, this process's limit and its container all leave. Infinite where the system does not say."""
    system = 1024 * _number("/proc/meminfo", r"MemAvailable:\s+(\d+)", math.inf)
    process = _number("/proc/self/limits", r"Max address space\s+(\d+)", math.inf)
    process -= 1024 * _number("/proc/self/status", r"VmSize:\s+(\d+)", 0)
    container = _number("/sys/fs/cgroup/memory.max", r"(\d+)", math.inf)
    container -= _number("/sys/fs/cgroup/memory.stat", r"\banon (\d+)", 0)
    return max(0, min(system, process, container))


def require_memory(what: str, needed_bytes: float, remedy: str) -> None:
    at_hand = available_bytes()
    if needed_bytes > at_hand:
        raise FileError(f"{what} needs {gibibytes(needed_bytes)} of memory, and {gibibytes(at_hand)} is free; {remedy}")


def check_size(path: PathLike, name: str, values: int, size_bytes: int) -> None:
    """Refuse an array of so many real values and bytes, if it is too large."""
    remedy = "split it into several files, which one command can take, or store covariances"
    if values > MOST_VALUES:
        raise FileError(
            f"{path}: {name} is too large: it holds {values:.3g} real values, and the size limit is {MOST_VALUES:.3g}; "
            + remedy
        )
    require_memory(f"{path}: {name} holds {gibibytes(size_bytes)}, so reading it", _COPIES * size_bytes, remedy)


def gibibytes(size_bytes: float) -> str:
    return f"{size_bytes / 2**30:,.2f} GiB"


def _number(path: str, pattern: str, default: float) -> float:
    try:
        found = re.search(pattern, Path(path).read_text())
    except OSError:
        return default
    return float(found[1]) if found else default
