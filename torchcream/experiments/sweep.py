"""`torchcream evaluate`: one point for each Hydra job, in a folder that only ever holds one sweep."""

import hashlib
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchcream._devices import resolve_device, worker_device
from torchcream._text import printable
from torchcream.errors import CalibrationError, FileError, OptionError, require_choice, warn
from torchcream.experiments.arrays import array_of, calibrated
from torchcream.experiments.config import build, differences, in_callback, launch, plain, versions, with_later_keys
from torchcream.experiments.folders import locked
from torchcream.experiments.overrides import key_of
from torchcream.experiments.report import write_report
from torchcream.experiments.results import Point, load_point, load_record, path_of, result_files, save_point, value_of
from torchcream.experiments.trials import Outcomes, run_trials
from torchcream.performance.bounds import BOUNDS

# These do not change a result.
_INCIDENTAL = ("folder", "batch_size")


def main(arguments: Sequence[str]) -> None:
    launch("evaluate", run_point, arguments)


def run_point(config: DictConfig) -> None:
    hydra = HydraConfig.get()
    sweeping = hydra.mode == RunMode.MULTIRUN
    folder = Path(hydra.runtime.cwd, hydra.sweep.dir if sweeping else hydra.run.dir)
    require_choice("bound", config.bound, BOUNDS)
    device = resolve_device(config.device)
    if sweeping and not hydra.launcher["_target_"].endswith("BasicLauncher"):
        device = worker_device(device, hydra.job.num)
    identity = {key: value for key, value in plain(config, resolve=False).items() if key not in _INCIDENTAL}
    record = {
        "config": {key: value for key, value in plain(config).items() if key != "folder"},
        # Each kind of device draws its own noise.
        "identity": _as_numbers(identity) | {"device": device.type, "torchcream": versions()["torchcream"]},
        "files": _digests(config),
        "choices": {key: value for key, value in plain(hydra.runtime.choices).items() if not key.startswith("hydra/")},
        "swept": _swept_keys(folder) if sweeping else [],
        "seed": config.seed,
        "threads": torch.get_num_threads(),
        "versions": versions(),
    }
    label = printable(", ".join(f"{key}={value_of(record, key)}" for key in record["swept"]))
    held = _file_of(folder, record)
    done = {} if held is None else _methods(load_record(held)["identity"])
    missing = [name for name in _methods(record["identity"]) if name not in done]
    if held is not None and not missing:
        print(f"{label or 'this run'}: already finished", file=sys.stderr)
    else:
        point = Point(record, _run(config, missing, device, label))
        # Another job may have claimed the folder meanwhile.
        held = _file_of(folder, record)
        save_point(held or path_of(folder, record), point if held is None else _joined(load_point(held), point))
    if not sweeping:
        print(write_report(folder))


def _run(config: DictConfig, methods: Sequence[str], device: torch.device, label: str) -> Outcomes:
    if not isinstance(config.count_sources, bool):
        raise OptionError(f"count_sources must be true or false, not {config.count_sources!r}")
    model, estimators = calibrated(array_of(config.array, "evaluate"), config.calibration).to(device), {}
    for name, node in config.get("estimators", {}).items():
        if str(name) in methods:
            if not (isinstance(node, DictConfig) and "_target_" in node):
                raise OptionError(f"estimators.{name} is no method: list it in estimators=[...], or give it a _target_")
            try:
                estimators[str(name)] = build(node, model)
            except (CalibrationError, FileError) as error:
                # The remedies for a network name flags, which a sweep does not have.
                remedy = str(error).replace("pass --checkpoint ", f"add estimators.{name}.checkpoint=")
                remedy = re.sub(r"--method (\S+)", r"estimators=[\1]", remedy)
                raise type(error)(remedy.replace("torchcream.Trained", "estimators=[trained]")) from None
    scene, coupling, receiver = build(config.scene), build(config.coupling), build(config.receiver)
    running = (config.trials, config.seed, config.batch_size, config.bound, label)
    return run_trials(model, scene, coupling, estimators, *running, receiver, config.count_sources)


def _methods(config: dict[str, Any]) -> dict[str, Any]:
    return {str(name): node for name, node in config.get("estimators", {}).items() if node is not None}


def _joined(stored: Point, new: Point) -> Point:
    """A finished point with more methods. What it held stays as it was."""
    record = dict(stored.record)
    for part in ("config", "identity"):
        own = _methods(record[part])
        record[part] = record[part] | {"estimators": own | _methods(new.record[part]) | own}
    record["files"] = new.record["files"] | record.get("files", {})
    return Point(record, stored.outcomes | new.outcomes | stored.outcomes)


def _digests(config: DictConfig) -> dict[str, str]:
    """Of the files that a point reads, so that a file that has changed under the same name is noticed."""
    nodes = [config, config.array, config.coupling, *config.get("estimators", {}).values()]
    keys = ("calibration", "file", "positions_m", "checkpoint")
    paths = [node.get(key) for node in nodes if isinstance(node, DictConfig) for key in keys]
    return {
        path: hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16]
        for path in paths
        if isinstance(path, str) and Path(path).is_file()
    }


class ReportAtEnd(Callback):
    """Also locks the folder, before Hydra writes its `multirun.yaml` there."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with in_callback() as stack:
            stack.enter_context(locked(Path(config.hydra.run.dir)))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with in_callback() as stack:
            stack.enter_context(locked(Path(config.hydra.sweep.dir)))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if result_files(config.hydra.sweep.dir):
            with in_callback():
                print(write_report(config.hydra.sweep.dir))


def _swept_keys(folder: Path) -> list[str]:
    """A job's own overrides no longer show which were swept; the sweeper's record of the command does."""
    hydra = plain(OmegaConf.load(folder / "multirun.yaml").hydra, resolve=False)
    given = [f"{key}={values}" for key, values in (hydra["sweeper"].get("params") or {}).items()]
    overrides = {
        o.key_or_group: o for o in OverridesParser.create().parse_overrides([*given, *hydra["overrides"]["task"]])
    }
    return [key for key, override in overrides.items() if override.is_sweep_override() or key in map(key_of, given)]


def _as_numbers(node: Any) -> Any:
    """`snr_db=10` and `snr_db=10.0` are the same point."""
    if isinstance(node, dict):
        return {key: _as_numbers(value) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(_as_numbers, node))
    return int(node) if isinstance(node, float) and node.is_integer() else node


def _file_of(folder: Path, record: dict[str, Any]) -> Path | None:
    """The file that holds this point. Refuses a folder whose points differ in more than the swept keys and methods."""
    held, compared = None, set()
    for path in result_files(folder):
        other = load_record(path)
        moved = {key for key in {*record["swept"], *other["swept"]} if value_of(record, key) != value_of(other, key)}
        # The folder's points agree with each other, so one speaks for all that stand to this one as it does.
        relation = (frozenset(moved), *_methods(other["identity"]), other["identity"]["torchcream"])
        relation += tuple(other.get("files", {}).get(file) for file in record["files"])
        if moved and relation in compared:
            continue
        compared.add(relation)
        shared = _methods(other["identity"]).keys() & _methods(record["identity"]).keys()
        changed = differences(_comparable(other["identity"], shared), _comparable(record["identity"], shared))
        stray = [key for key in changed if not any(f"{key}.".startswith(f"{swept}.") for swept in moved)]
        stray += [
            file for file, digest in record["files"].items() if other.get("files", {}).get(file, digest) != digest
        ]
        if stray:
            raise OptionError(f"{folder} holds results with another {', '.join(stray[:6])}; choose another folder")
        if other["identity"]["torchcream"] != record["identity"]["torchcream"]:
            warn(f"{folder} holds results of torchcream {other['identity']['torchcream']}, whose methods may differ")
        if not changed and "estimators" not in moved:
            held = path
    return held


def _comparable(identity: dict[str, Any], methods: set[str]) -> dict[str, Any]:
    return with_later_keys(identity) | {
        "estimators": {name: _methods(identity)[name] for name in methods},
        "torchcream": None,
    }
