"""The per-trial results of one point of a sweep, as a file."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchcream._files import PathLike, require_version
from torchcream.errors import FileError
from torchcream.experiments.trials import Outcomes
from torchcream.io.containers import open_arrays, write_npz

FORMAT_VERSION = 1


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
    return (
        folder
        / "results"
        / (re.sub(r"[^\w.=+-]", "_", "_".join(words), flags=re.ASCII)[:100] + f"{'_' * bool(words)}{digest}.npz")
    )


def result_files(folder: PathLike) -> list[Path]:
    return sorted(path for path in (Path(folder) / "results").glob("*.npz") if not path.name.startswith("."))


def save_point(path: Path, point: Point) -> None:
    arrays = {f"{name}/{key}": values for name, outcome in point.outcomes.items() for key, values in outcome.items()}
    record = point.record | {"arrays": list(arrays)}
    write_npz(path, {"format_version": FORMAT_VERSION, "record": json.dumps(record)} | arrays)


def load_record(path: Path) -> dict[str, Any]:
    with open_arrays(path) as arrays:
        if "record" not in arrays:
            raise FileError(f"{path} is not a result of torchcream evaluate")
        require_version(path, int(arrays.scalar("format_version")), FORMAT_VERSION)
        return json.loads(str(arrays.raw("record")))


def load_point(path: Path) -> Point:
    record = load_record(path)
    outcomes: Outcomes = {}
    with open_arrays(path) as arrays:
        for entry in record["arrays"]:
            name, key = entry.rsplit("/", 1)
            outcomes.setdefault(name, {})[key] = arrays.raw(entry)
    return Point(record, outcomes)
