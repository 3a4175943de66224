"""`torchcream train`: fit a network, test it, and write its checkpoint."""

import json
import logging
import sys
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from hydra.core.hydra_config import HydraConfig
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from omegaconf import DictConfig

from torchcream._files import reading, require_version, write_text
from torchcream.errors import OptionError, require_count
from torchcream.experiments.config import build, differences, launch, plain, versions, with_later_keys
from torchcream.experiments.plots import plot_curves
from torchcream.io.captures import load_capture
from torchcream.learned.checkpoint import find_checkpoint, read_network, save_network
from torchcream.learned.data import SceneData
from torchcream.learned.network import DirectionNetwork
from torchcream.learned.training import NetworkTraining
from torchcream.simulation.coupling import RandomCoupling

_FORMAT_VERSION = 1


def main(arguments: Sequence[str]) -> None:
    launch("train", partial(train, command=sys.argv), arguments)


def train(config: DictConfig, command: list[str]) -> None:
    # DDP starts the other ranks by repeating the command line.
    sys.argv = command
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    folder, started = Path(HydraConfig.get().runtime.output_dir), time.monotonic()
    require_count("seed", config.seed, 0)
    require_count("trainer.max_epochs", config.trainer.max_epochs)
    torch.manual_seed(config.seed)
    data = _data(config)
    network = _network(config, data)
    steps = config.trainer.max_epochs * data.batches_per_epoch
    module = NetworkTraining(network, steps, config.learning_rate, config.weight_decay)
    best = ModelCheckpoint(folder, "best", monitor="val_loss", enable_version_counter=False)
    last = ModelCheckpoint(folder, "last", enable_version_counter=False)
    options = plain(config.trainer)
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # MPS lacks double precision.
    try:
        trainer = Trainer(
            **options,
            callbacks=[EarlyStopping("val_loss", patience=config.patience), best, last],
            logger=CSVLogger(folder, "curves"),
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            enable_model_summary=False,
        )
    except Exception as error:
        raise OptionError(f"the trainer's options are not valid: {error}") from error
    record = {key: value for key, value in plain(config).items() if key != "folder"}
    _claim(folder, record, trainer.is_global_zero)
    resume = folder / "last.ckpt"
    if resume.exists():
        with reading(resume, "a training state"):
            torch.load(resume, "cpu", weights_only=True)
    trainer.fit(module, datamodule=data, ckpt_path=resume if resume.exists() else None, weights_only=True)
    trainer.strategy.barrier()
    (figures,) = trainer.test(module, datamodule=data, ckpt_path=folder / "best.ckpt", weights_only=True, verbose=False)
    if trainer.is_global_zero:
        test = {name.removeprefix("test_"): value for name, value in figures.items()}
        path = folder / "network.safetensors"
        minutes = round((time.monotonic() - started) / 60, 1)
        save_network(
            path,
            network,
            np.asarray(data.spacings),
            config=record,
            seed=config.seed,
            test=test,
            minutes=minutes,
            versions=versions(),
        )
        plot_curves(sorted(folder.glob("curves/*/metrics.csv")), folder / "curves.png")
        print(f"test: median error {test['median_deg']:.3g}°, {test['over_1_deg']:.1%} over 1°\nwrote {path}")


def _data(config: DictConfig) -> SceneData:
    options = plain(config.data)
    files = options.pop("files")
    captures = []
    if files:
        captures = [load_capture(path) for path in ([files] if isinstance(files, str) else files)]
    model = captures[0].model() if captures else build(config.array)
    scene = build(config.scene, snr_spread_db=options.pop("snr_spread_db"))
    try:
        couplings = [RandomCoupling(**coupling) for coupling in options.pop("couplings")]
        return SceneData(model, scene, couplings, **options, seed=config.seed, captures=captures)
    except TypeError as error:
        raise OptionError(f"the data options are not valid: {error}") from error


def _network(config: DictConfig, data: SceneData) -> DirectionNetwork:
    if config.start_from is None:
        return build(config.network, data.model.elements)
    return read_network(
        find_checkpoint(data.model, None if config.start_from == "shipped" else config.start_from)
    ).train()


def _claim(folder: Path, config: dict, write: bool) -> None:
    """Resume only the same training. The trainer's options may change, so that it can go on for longer."""
    path = folder / "config.json"
    if path.exists() and (folder / "last.ckpt").exists():
        with reading(path, "a training config"):
            stored = json.loads(path.read_text(encoding="utf-8"))
            require_version(path, stored["format_version"], _FORMAT_VERSION)
            changed = [
                key
                for key in differences(with_later_keys(stored["config"]), with_later_keys(config))
                if not key.startswith(("trainer.", "patience"))
            ]
        if changed:
            raise OptionError(f"{folder} holds a training with another {', '.join(changed)}; choose another folder")
    if write:
        write_text(path, json.dumps({"format_version": _FORMAT_VERSION, "config": config}, indent=1))
