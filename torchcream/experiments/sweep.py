"""`torchcream evaluate`: one point for each Hydra job, in a folder that only ever holds one sweep."""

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

from torchcream._devices import resolve_device
from torchcream.errors import OptionError, require_choice
from torchcream.experiments.config import build, differences, launch, plain, versions, with_later_keys
from torchcream.experiments.report import write_report
from torchcream.experiments.results import Point, load_record, path_of, result_files, save_point, value_of
from torchcream.experiments.trials import run_trials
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
    identity = {key: value for key, value in plain(config, resolve=False).items() if key not in _INCIDENTAL}
    record = {
        "config": {key: value for key, value in plain(config).items() if key != "folder"},
        # Each kind of device draws its own noise.
        "identity": _as_numbers(identity) | {"device": device.type, "torchcream": versions()["torchcream"]},
        "choices": {key: value for key, value in plain(hydra.runtime.choices).items() if not key.startswith("hydra/")},
        "swept": _swept_keys(folder) if sweeping else [],
        "seed": config.seed,
        "threads": torch.get_num_threads(),
        "versions": versions(),
    }
    label = ", ".join(f"{key}={value_of(record, key)}" for key in record["swept"])
    if _is_finished(folder, record):
        print(f"{label or 'this run'}: already finished", file=sys.stderr)
    else:
        model = build(config.array).to(device)
        estimators = {
            str(name): build(node, model) for name, node in config.get("estimators", {}).items() if node is not None
        }
        scene, coupling, receiver = build(config.scene), build(config.coupling), build(config.receiver)
        outcomes = run_trials(
            model,
            scene,
            coupling,
            estimators,
            config.trials,
            config.seed,
            config.batch_size,
            config.bound,
            label,
            receiver,
        )
        # Another job may have claimed the folder meanwhile.
        if not _is_finished(folder, record):
            save_point(path_of(folder, record), Point(record, outcomes))
    if not sweeping:
        print(write_report(folder))


class ReportAtEnd(Callback):
    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if result_files(config.hydra.sweep.dir):
            print(write_report(config.hydra.sweep.dir))


def _swept_keys(folder: Path) -> list[str]:
    """A job's own overrides no longer show which were swept; the sweeper's record of the command does."""
    hydra = plain(OmegaConf.load(folder / "multirun.yaml").hydra, resolve=False)
    given = [f"{key}={values}" for key, values in (hydra["sweeper"].get("params") or {}).items()]
    overrides = {
        o.key_or_group: o for o in OverridesParser.create().parse_overrides([*given, *hydra["overrides"]["task"]])
    }
    return [key for key, override in overrides.items() if override.is_sweep_override() or key in map(_key, given)]


def _key(override: str) -> str:
    return override.split("=")[0].lstrip("+")


def _as_numbers(node: Any) -> Any:
    """`snr_db=10` and `snr_db=10.0` are the same point."""
    if isinstance(node, dict):
        return {key: _as_numbers(value) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(_as_numbers, node))
    return int(node) if isinstance(node, float) and node.is_integer() else node


def _is_finished(folder: Path, record: dict[str, Any]) -> bool:
    """Whether the folder holds this point. Refuses a folder whose points differ in more than the swept keys."""
    finished = False
    for path in result_files(folder):
        other = load_record(path)
        changed = differences(with_later_keys(other["identity"]), record["identity"])
        finished |= not changed
        moved = [key for key in {*record["swept"], *other["swept"]} if value_of(record, key) != value_of(other, key)]
        stray = [key for key in changed if not any(f"{key}.".startswith(f"{swept}.") for swept in moved)]
        if stray:
            raise OptionError(f"{folder} holds results with another {', '.join(stray[:6])}; choose another folder")
    return finished
