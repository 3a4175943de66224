"""Lightning's callbacks and cluster detection, mended so that a training can be moved, changed and resumed."""

import os
from pathlib import Path, PureWindowsPath
from typing import Any

from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment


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
