"""Refusing what will not fit in memory, before any of it is read."""

import math
import re
from pathlib import Path

import psutil

from torchcream._files import PathLike
from torchcream.errors import FileError

MOST_VALUES = 2**31
"""In one array, counting real and imaginary parts: 8 GiB in single precision."""
# An array is held once as it was read, and once more while its axes or its type change.
_COPIES = 2
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_bytes() -> float:
    """What the system, this process's limit and its control groups all leave."""
    limits = [psutil.virtual_memory().available, _left_in_cgroups()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (most := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            limits.append(most - process.memory_info().vms)
    return max(0, min(limits))


def _left_in_cgroups() -> float:
    """What a container or a Slurm job leaves, which psutil does not see. The limit may lie on any group above ours."""
    left = math.inf
    for controllers, own in re.findall(r"^\d+:(|[^:]*\bmemory\b[^:]*):/(.*)$", _text(_OWN_CGROUPS), re.M):
        # Version 1 has a tree for each controller, and version 2 one for all. Cached files give way, so do not count.
        limit_file, used_key = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        for group in (_CGROUPS / controllers / name for name in (Path(own), *Path(own).parents)):
            if (limit := _text(group / limit_file).strip()).isdecimal():
                used = re.search(rf"^{used_key} (\d+)", _text(group / "memory.stat"), re.M)
                left = min(left, int(limit) - (int(used[1]) if used else 0))
    return left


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


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
