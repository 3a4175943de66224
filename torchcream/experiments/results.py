"""The per-trial results of each point of a sweep, as files and as rows of a table."""

import copy
import hashlib
import json
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchcream._files import PathLike, require_version
from torchcream.errors import FileError
from torchcream.experiments.summary import summarise
from torchcream.experiments.tables import Row
from torchcream.experiments.trials import TRUTH, Outcomes
from torchcream.io.containers import open_arrays, write_npz

FORMAT_VERSION = 1
# A record takes about 20 kB of memory.
_MOST_REMEMBERED = 2**14


@dataclass(frozen=True)
class Point:
    """`record` holds the resolved `config`, its `identity` and `choices`, the `swept` keys, `seed` and `versions`."""

    record: dict[str, Any]
    outcomes: Outcomes


def value_of(record: dict[str, Any], key: str) -> Any:
    """What a swept key is at a point: the name of a group's choice, or a value of the config."""
    if key in record["choices"]:
        return record["choices"][key]
    value = record["config"]
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value if isinstance(value, int | float | str | None) else json.dumps(value)


def path_of(folder: Path, record: dict[str, Any]) -> Path:
    digest = hashlib.sha256(json.dumps(record["identity"], sort_keys=True).encode()).hexdigest()[:12]
    words = [f"{key}={value_of(record, key)}" for key in record["swept"]]
    name = re.sub(r"[^\w.=+-]", "_", "_".join(words), flags=re.ASCII)[:100]
    return folder / "results" / (f"{name}_{digest}.npz" if name else f"{digest}.npz")


def result_files(folder: PathLike) -> list[Path]:
    return sorted((Path(folder) / "results").glob("[!.]*.npz"), key=str)


def save_point(path: Path, point: Point) -> None:
    arrays = {f"{name}/{key}": values for name, outcome in point.outcomes.items() for key, values in outcome.items()}
    record = point.record | {"arrays": list(arrays)}
    write_npz(path, {"format_version": FORMAT_VERSION, "record": json.dumps(record)} | arrays)


def load_record(path: Path) -> dict[str, Any]:
    """Each point of a sweep looks at all the others, so a file is read again only once it has changed."""
    status = path.stat()
    return _record(path.absolute(), status.st_ino, status.st_mtime_ns, status.st_size)


@lru_cache(_MOST_REMEMBERED)
def _record(path: Path, *_: int) -> dict[str, Any]:
    with open_arrays(path) as arrays:
        if "record" not in arrays:
            raise FileError(f"{path} is not a result of torchcream evaluate")
        require_version(path, int(arrays.scalar("format_version")), FORMAT_VERSION)
        return json.loads(str(arrays.raw("record")))


def load_point(path: Path) -> Point:
    record = copy.deepcopy(load_record(path))
    outcomes: Outcomes = {}
    with open_arrays(path) as arrays:
        for entry in record["arrays"]:
            name, key = entry.rsplit("/", 1)
            outcomes.setdefault(name, {})[key] = arrays.raw(entry)
    return Point(record, outcomes)


def load_points(folder: PathLike) -> list[Point]:
    points = [load_point(path) for path in result_files(folder)]
    if not points:
        raise FileError(f"{folder} holds no results of torchcream evaluate")
    return points


def axes_of(points: list[Point]) -> list[str]:
    """The swept keys, with first the one that has the most values."""
    keys = dict.fromkeys(key for point in points for key in point.record["swept"])
    return sorted(keys, key=lambda key: -len({value_of(point.record, key) for point in points}))


def rows_of(points: list[Point]) -> tuple[list[Row], list[str]]:
    """A row for each point and method, and the swept keys."""
    axes = axes_of(points)
    rows: list[Row] = [
        {"point": {axis: value_of(point.record, axis) for axis in axes}, "method": method}
        | summarise(point.outcomes, method)
        for point in points
        for method in point.outcomes
        if method != TRUTH
    ]
    return sorted(rows, key=lambda row: [_rank(row["point"][axis]) for axis in reversed(axes)]), axes


def _rank(value: Any) -> list[tuple[str, float]]:
    """Numbers sort as numbers, also within a list or a name: [2, 5] comes before [10, 20], and line8 before line16."""
    if isinstance(value, int | float):
        return [("", value)]
    parts = re.split(r"((?:(?<!\w)-)?\d+(?:\.\d+)?(?:e[-+]?\d+)?)", str(value))
    return [(f" {text}", float(digits)) for text, digits in zip(parts[::2], [*parts[1::2], "-inf"], strict=True)]
