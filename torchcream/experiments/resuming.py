"""A training's folder, and Lightning's parts, mended so that a training can be killed, moved, changed and resumed."""

import io
import json
import os
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any

import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchcream._files import reading, require_version, write_text, writing
from torchcream.errors import FileError, OptionError, warn
from torchcream.experiments.config import differences, with_later_keys
from torchcream.io.backups import keep_backup
from torchcream.learned.checkpoint import read_record

_FORMAT_VERSION = 1
STATES = ("last.ckpt", "best.ckpt")


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes to the temporary folder and then moves the file, which is a slow copy between file systems."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # torch hides the cause of a failed write.
        torch.save(checkpoint, contents := io.BytesIO())
        with writing(path) as temporary:
            temporary.write_bytes(contents.getbuffer())


class Stopping(EarlyStopping):
    """Keeps the patience that it was given, where Lightning would restore the old one."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict | {"patience": self.patience})


class MovableCheckpoint(ModelCheckpoint):
    """Remembers its best score when the folder has moved, where Lightning would start again from none."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        def here(path: str) -> str:
            # A Windows path splits at both kinds of slash, so a folder can move between systems too.
            return path and str(Path(self.dirpath or "", PureWindowsPath(path).name))

        moved: dict[str, Any] = {
            name: here(value) for name, value in state_dict.items() if name.endswith("_model_path")
        }
        moved["best_k_models"] = {here(path): score for path, score in state_dict.get("best_k_models", {}).items()}
        super().load_state_dict(state_dict | moved | {"dirpath": self.dirpath})


def cluster_plugins() -> list[Any]:
    """Lightning leaves it to Slurm to start the ranks. In a job of one task it has to start them itself."""
    return [LightningEnvironment()] if os.environ.get("SLURM_NTASKS") == "1" else []


def claim(folder: Path, config: dict[str, Any], write: bool) -> bool:
    """Whether the folder holds this training already. If it holds none, files in the way are set aside."""
    path, stored = folder / "config.json", None
    with suppress(OSError, ValueError, LookupError, TypeError):
        record = json.loads(path.read_bytes())
        stored = record if {"trainer", "scene"} <= set(record["config"]) and record["format_version"] > 0 else None
    resumes = stored is not None and any((folder / name).exists() for name in STATES)
    if stored is not None and resumes:
        require_version(path, stored["format_version"], _FORMAT_VERSION)
        if changed := _changes(stored["config"], config):
            raise OptionError(f"{folder} holds a training with another {', '.join(changed)}; choose another folder")
    if write:
        for name in (*STATES, "curves.png", path.name) if stored is None else ():
            keep_backup(folder / name)
        write_text(path, json.dumps({"format_version": _FORMAT_VERSION, "config": config}, indent=1))
    return resumes


def first_whole(paths: list[Path]) -> Path:
    """The first of some training states that can be read."""
    failures = []
    for path in paths:
        try:
            with reading(path, "a training state"):
                torch.load(path, "cpu", weights_only=True)
        except FileError as error:
            failures.append(error)
        else:
            if failures:
                warn(f"{failures[0]}; {path.name} takes its place")
            return path
    raise failures[0]


def make_room_for_network(path: Path, config: dict[str, Any]) -> None:
    """Keep a backup of the file, unless it is an earlier result of this same training."""
    with suppress(FileError, LookupError, TypeError):
        if not _changes(read_record(path)["config"], config):
            return
    keep_backup(path)


def _changes(stored: dict[str, Any], config: dict[str, Any]) -> list[str]:
    """The trainer's options may change, so that a training can go on for longer."""
    changed = differences(with_later_keys(stored), with_later_keys(config))
    return [key for key in changed if not key.startswith(("trainer.", "patience"))]
