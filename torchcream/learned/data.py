"""Training batches: simulated on the fly, and from labelled captures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torchcream.errors import CaptureError, OptionError, require_count
from torchcream.learned.inputs import network_input, spacings_of
from torchcream.model.array import ArrayModel
from torchcream.model.capture import Capture
from torchcream.simulation.coupling import RandomCoupling
from torchcream.simulation.scene import Scene
from torchcream.simulation.simulator import simulate

Batch = dict[str, Any]
_TRAINING, _VALIDATION, _TEST = range(3)
# Far from the seeds that people evaluate with.
_FIRST_SEED = 1_000_000_000
_HELD_OUT_EVERY = 5


class _Batches(Dataset[Batch]):
    def __init__(self, make: Callable[[int], Batch], numbers: range) -> None:
        self.make, self.numbers = make, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Batch:
        return self.make(self.numbers[index])


class SceneData(LightningDataModule):
    """No simulated training batch repeats, on any rank. Validation and test batches are fixed, on other seeds.

    Args:
        scene, variations: each batch is `scene` with one value from each list in `variations`.
        couplings: each batch takes one of these.
        subcarriers: a training batch holds only this many neighbouring subcarriers, which is quicker.
        captures: labelled captures of `model`'s array, for fine-tuning. They fill every other training batch,
            except for every fifth capture: those replace the validation and test scenes.
    """

    def __init__(
        self,
        model: ArrayModel,
        scene: Scene,
        couplings: Sequence[RandomCoupling],
        variations: Mapping[str, Sequence[Any]],
        *,
        batch_size: int = 16,
        batches_per_epoch: int = 250,
        held_out_batches: int = 12,
        subcarriers: int = 16,
        workers: int = 0,
        seed: int = 0,
        captures: Sequence[Capture] = (),
    ) -> None:
        super().__init__()
        counts = (batch_size, batches_per_epoch, held_out_batches, subcarriers)
        for name, value in zip(
            ("batch_size", "batches_per_epoch", "held_out_batches", "subcarriers"), counts, strict=True
        ):
            require_count(name, value)
        if not all(isinstance(values, list | tuple) and values for values in (couplings, *variations.values())):
            raise OptionError("couplings, and each of the variations, must be a list that is not empty")
        self.batch_size, self.batches_per_epoch, self.held_out_batches, self.subcarriers = counts
        self.scene, self.couplings, self.variations = scene, couplings, variations
        self.model, self.workers, self.seed = model, workers, seed
        self.spacings = np.sort(spacings_of(model))
        self.labelled = _split([_labelled(capture, model) for capture in captures])

    def batch(self, role: int, number: int) -> Batch:
        """Batch `number` of training (0), validation (1) or test (2)."""
        seed = _FIRST_SEED + 3 * self.seed + role
        random = np.random.default_rng([seed, number, 1])
        if self.labelled and role != _TRAINING:
            held_out = self.labelled[1]
            return held_out[number % len(held_out)]
        if self.labelled and random.random() < 0.5:
            whole = self.labelled[0][random.integers(len(self.labelled[0]))]
            rows = torch.from_numpy(random.permutation(len(whole["sines"]))[: self.batch_size])
            return whole | {"snapshots": whole["snapshots"][rows], "sines": whole["sines"][rows]}
        scene = replace(
            self.scene, **{name: values[int(random.integers(len(values)))] for name, values in self.variations.items()}
        )
        coupling = self.couplings[int(random.integers(len(self.couplings)))]
        count = min(self.subcarriers, len(self.spacings)) if role == _TRAINING else len(self.spacings)
        spacings = self.spacings[random.integers(len(self.spacings) - count + 1) :][:count]
        # Only the pitch in wavelengths matters, and a square combiner would just be undone.
        bare = ArrayModel(np.arange(self.model.elements), spacings, speed_mps=1.0)
        trials = simulate(
            bare, scene, coupling, trials=range(number * self.batch_size, (number + 1) * self.batch_size), seed=seed
        )
        return {
            "snapshots": trials.snapshots,
            "spacings": torch.from_numpy(spacings).float(),
            "sines": trials.azimuth_deg.deg2rad().sin().float(),
            "coupling": trials.coupling.to(torch.complex64),
        }

    def train_dataloader(self) -> DataLoader[Batch]:
        epoch, rank, ranks = (0, 0, 1)
        if self.trainer is not None:
            epoch, rank, ranks = self.trainer.current_epoch, self.trainer.global_rank, self.trainer.world_size
        each = self.batches_per_epoch * ranks
        return self._loader(_TRAINING, range(epoch * each + rank, (epoch + 1) * each, ranks))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(_VALIDATION, range(len(self.labelled[1]) if self.labelled else self.held_out_batches))

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(_TEST, range(len(self.labelled[1]) if self.labelled else self.held_out_batches))

    def _loader(self, role: int, numbers: range) -> DataLoader[Batch]:
        return DataLoader(_Batches(partial(self.batch, role), numbers), batch_size=None, num_workers=self.workers)


def _labelled(capture: Capture, model: ArrayModel) -> Batch:
    if capture.azimuth_deg is None:
        raise CaptureError("a capture for fine-tuning needs its known directions in azimuth_deg")
    own = capture.model()
    if own.elements != model.elements:
        raise CaptureError(f"the captures are from arrays of {model.elements} and of {own.elements} elements")
    snapshots, spacings, _ = network_input(own, capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:]))
    sines = own.layout.chart(snapshots.device).cosines(capture.azimuth_deg, capture.elevation_deg)
    return {
        "snapshots": snapshots,
        "spacings": spacings,
        "sines": sines.reshape(len(snapshots), -1).float(),
        "coupling": None,
    }


def _split(files: list[Batch]) -> tuple[list[Batch], list[Batch]] | None:
    """The files' captures for training, and those held out."""
    if not files:
        return None
    parts: tuple[list[Batch], list[Batch]] = ([], [])
    first = 0
    for whole in files:
        held_out = (first + torch.arange(len(whole["sines"]))) % _HELD_OUT_EVERY == 1
        first += len(held_out)
        for part, rows in zip(parts, (~held_out, held_out), strict=True):
            if rows.any():
                part.append(whole | {"snapshots": whole["snapshots"][rows], "sines": whole["sines"][rows]})
    if first < 2:
        raise CaptureError("fine-tuning needs at least 2 labelled captures, so that one can be held out")
    return parts
