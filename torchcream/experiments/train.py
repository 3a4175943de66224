"""`torchcream train`: fit a network, test it, and write its checkpoint."""

import copy
import logging
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig
from torch import nn

from torchcream._names import imported
from torchcream._text import printable
from torchcream.errors import OptionError, require_count, warn
from torchcream.experiments import resuming
from torchcream.experiments.arrays import array_of, capture_of
from torchcream.experiments.config import build, plain, versions
from torchcream.experiments.folders import locked
from torchcream.experiments.plots import plot_curves
from torchcream.learned import checkpoint
from torchcream.learned.batches import Batches, LineBatches
from torchcream.learned.data import SceneData
from torchcream.learned.network import DirectionNetwork
from torchcream.learned.subspace_net import SubspaceNetwork
from torchcream.learned.training import NetworkTraining
from torchcream.model.array import ArrayModel
from torchcream.simulation.coupling import RandomCoupling
from torchcream.simulation.dipoles import Dipoles
from torchcream.simulation.receiver import Receiver
from torchcream.simulation.simulator import Coupling
from torchcream.simulation.solved import SolvedArray


def train(config: DictConfig, command: list[str]) -> None:
    with ExitStack() as stack:
        _train(config, command, stack)


def _train(config: DictConfig, command: list[str], stack: ExitStack) -> None:
    # DDP starts the other ranks by repeating the command line.
    sys.argv = command
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    folder, started = Path(HydraConfig.get().runtime.output_dir), time.monotonic()
    require_count("seed", config.seed, 0)
    require_count("trainer.max_epochs", config.trainer.max_epochs)
    torch.manual_seed(config.seed)
    _warn_of_replaced_keys(config)
    network_options = plain(config.network)
    kind = imported("network", network_options.pop("_target_"))
    data = _data(config, on_a_line=_is_a(kind, DirectionNetwork))
    # The trainer moves the network to its device, and batches are simulated on the host.
    network = _network(kind, network_options, copy.deepcopy(data.batches.model), config.start_from)
    steps = config.trainer.max_epochs * data.batches_per_epoch
    module = NetworkTraining(network, steps, config.learning_rate, config.weight_decay)
    best = resuming.MovableCheckpoint(folder, "best", monitor="val_loss", enable_version_counter=False)
    last = resuming.MovableCheckpoint(folder, "last", enable_version_counter=False)
    options = plain(config.trainer)
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # MPS lacks double precision.
    try:
        trainer = Trainer(
            **options,
            callbacks=[resuming.Stopping("val_loss", patience=config.patience), best, last],
            plugins=[resuming.AtomicCheckpoints(), *resuming.cluster_plugins()],
            logger=CSVLogger(folder, "curves"),
            reload_dataloaders_every_n_epochs=1,
            use_distributed_sampler=False,
            num_sanity_val_steps=0,
            enable_model_summary=False,
        )
    except Exception as error:
        raise OptionError(f"the trainer's options are not valid: {error}") from error
    record = {key: value for key, value in plain(config).items() if key != "folder"}
    if trainer.is_global_zero:
        stack.enter_context(locked(folder))
    states = [folder / name for name in resuming.STATES]
    resume = resuming.first_whole(states) if resuming.claim(folder, record, trainer.is_global_zero) else None
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except MisconfigurationException as error:
        raise OptionError(f"the trainer's options are not valid: {error}") from error
    trainer.strategy.barrier()
    # Ranks that started in different seconds have different default folders. The first rank's holds the files.
    own_folder, folder = folder, Path(trainer.strategy.broadcast(str(folder)))
    if own_folder != folder:
        with suppress(OSError):
            own_folder.rmdir()
    chosen = resuming.first_whole([folder / name for name in reversed(resuming.STATES)])
    (figures,) = trainer.test(module, datamodule=data, ckpt_path=chosen, weights_only=True, verbose=False)
    if trainer.is_global_zero:
        test = {name.removeprefix("test_"): value for name, value in figures.items()}
        path = folder / "network.safetensors"
        minutes = round((time.monotonic() - started) / 60, 1)
        resuming.make_room_for_network(path, record)
        checkpoint.save_network(
            path,
            network,
            data.batches.model,
            network_options,
            config=record,
            seed=config.seed,
            test=test,
            minutes=minutes,
            versions=versions(),
        )
        plot_curves(folder, folder / "curves.png")
        print(f"test: median error {test['median_deg']:.3g}°, {test['over_1_deg']:.1%} over 1°")
        print(f"wrote {printable(str(path))}")


def _data(config: DictConfig, on_a_line: bool) -> SceneData:
    options = plain(config.data)
    files = options.pop("files") or []
    captures = [capture_of(path, "data.files") for path in ([files] if isinstance(files, str) else files)]
    model = captures[0].model() if captures else array_of(config.array, "train")
    scene = build(config.scene, snr_spread_db=options.pop("snr_spread_db"))
    loading = {name: options.pop(name) for name in ("batches_per_epoch", "held_out_batches", "workers")}
    if not on_a_line:
        del options["subcarriers"]
    try:
        couplings = [_coupling(**entry) for entry in options.pop("couplings")]
        receivers = [Receiver(**entry) for entry in options.pop("receivers")]
        batches = (LineBatches if on_a_line else Batches)(
            model,
            scene,
            [build(config.coupling)] if "coupling" in config else couplings,
            receivers=[build(config.receiver)] if "receiver" in config else receivers,
            seed=config.seed,
            captures=captures,
            **options,
        )
    except TypeError as error:
        raise OptionError(f"the data options are not valid: {error}") from error
    return SceneData(batches, **loading)


def _coupling(kind: str = "independent", **options: Any) -> Coupling:
    """An entry of `data.couplings`."""
    if kind == "dipoles":
        return Dipoles(**options)
    return SolvedArray(**options) if kind == "solved" else RandomCoupling(kind, **options)


def _is_a(kind: Callable[..., nn.Module], base: type) -> bool:
    return isinstance(kind, type) and issubclass(kind, base)


def _network(
    kind: Callable[..., nn.Module], options: dict[str, Any], model: ArrayModel, start_from: str | None
) -> nn.Module:
    if start_from is None:
        try:
            return kind(model.elements if _is_a(kind, DirectionNetwork) else model, **options)
        except TypeError as error:
            raise OptionError(f"cannot build the network: {error}; your own class needs network=own") from error
    path = None if start_from == "shipped" else start_from
    if _is_a(kind, DirectionNetwork):
        return checkpoint.read_network(checkpoint.find_checkpoint(model, path)).train()
    if _is_a(kind, SubspaceNetwork):
        return checkpoint.read_subspace_network(checkpoint.find_subspace_checkpoint(model, path), model).train()
    # The new file must record the options that the network really has.
    options.clear()
    options.update(checkpoint.read_record(start_from, "own")["network"])
    return checkpoint.read_own_network(start_from, kind, model).train()


def _warn_of_replaced_keys(config: DictConfig) -> None:
    """Some keys take the place of others, whose overrides then have no effect."""
    replaced = {f"scene.{name}": f"data.variations.{name}" for name in config.data.variations}
    replaced["scene.snr_spread_db"] = "data.snr_spread_db"
    if config.data.files:
        replaced["array."] = "the array of data.files"
    for override in HydraConfig.get().overrides.task:
        key = override.partition("=")[0].lstrip("+")
        for start, winner in replaced.items():
            if key == start or (start.endswith(".") and key.startswith(start)):
                warn(f"nothing reads {key}, because {winner} takes its place")
