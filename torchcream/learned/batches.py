"""Training batches: simulated on the fly, and from labelled captures. Worker processes get a copy of this."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcream.errors import CaptureError, OptionError, require_count
from torchcream.learned.features import network_input, spacings_of
from torchcream.model.array import ArrayModel
from torchcream.model.capture import Capture
from torchcream.simulation.coupling import RandomCoupling
from torchcream.simulation.receiver import Receiver
from torchcream.simulation.scene import Scene
from torchcream.simulation.simulator import Coupling, simulate

Batch = dict[str, Any]
Choice = TypeVar("Choice")
TRAINING, VALIDATION, TEST = range(3)
# Far from the seeds that people evaluate with.
_FIRST_SEED = 1_000_000_000
_HELD_OUT_EVERY = 5


class Batches:
    """Numbered batches of (B, M, P, T) `snapshots` with their (B, K) `azimuth_deg` and `elevation_deg`.

    Args:
        scene, variations: each batch is `scene` with one value from each list in `variations`.
        couplings, receivers: each batch takes one of each.
        captures: labelled captures of `model`'s array, for fine-tuning. They fill every other training batch,
            except for every fifth capture: those replace the validation and test scenes.
    """

    def __init__(
        self,
        model: ArrayModel,
        scene: Scene,
        couplings: Sequence[Coupling],
        variations: Mapping[str, Sequence[Any]],
        *,
        receivers: Sequence[Receiver] = (Receiver(),),
        batch_size: int = 16,
        seed: int = 0,
        captures: Sequence[Capture] = (),
    ) -> None:
        require_count("batch_size", batch_size)
        lists = (couplings, receivers, *variations.values())
        if not all(isinstance(values, list | tuple) and values for values in lists):
            raise OptionError("couplings, receivers and each of the variations must be a list that is not empty")
        if unknown := [name for name in variations if not hasattr(scene, name)]:
            raise OptionError(f"a scene has no {unknown[0]} to vary")
        self.model, self.scene, self.variations = model, scene, variations
        self.couplings, self.receivers, self.batch_size, self.seed = couplings, receivers, batch_size, seed
        for capture in captures:
            if capture.azimuth_deg is None:
                raise CaptureError("a capture for fine-tuning needs its known directions in azimuth_deg")
            if len(capture.positions_m) != model.elements:
                raise CaptureError(
                    f"the captures are from arrays of {model.elements} and of {len(capture.positions_m)} elements"
                )
        self.labelled = _split([self._from_capture(capture) for capture in captures])

    def batch(self, role: int, number: int) -> Batch:
        """Batch `number` of training (0), validation (1) or test (2)."""
        seed = _FIRST_SEED + 3 * self.seed + role
        random = np.random.default_rng([seed, number, 1])
        if self.labelled and role != TRAINING:
            held_out = self.labelled[1]
            return held_out[number % len(held_out)]
        if self.labelled and random.random() < 0.5:
            whole = _any_of(self.labelled[0], random)
            return _rows(whole, torch.from_numpy(random.permutation(len(whole["snapshots"]))[: self.batch_size]))
        scene = replace(self.scene, **{name: _any_of(values, random) for name, values in self.variations.items()})
        setting: dict[str, Any] = {"scene": scene, "coupling": _any_of(self.couplings, random)}
        trials = range(number * self.batch_size, (number + 1) * self.batch_size)
        setting |= {"receiver": _any_of(self.receivers, random), "trials": trials, "seed": seed}
        return self._simulated(setting, role, random)

    def _simulated(self, setting: dict[str, Any], role: int, random: np.random.Generator) -> Batch:
        trials = simulate(self.model, **setting)
        return {"snapshots": trials.snapshots, "azimuth_deg": trials.azimuth_deg, "elevation_deg": trials.elevation_deg}

    def _from_capture(self, capture: Capture) -> Batch:
        own, layout = capture.model(), self.model.layout
        same_size = (own.subcarriers, own.outputs) == (self.model.subcarriers, self.model.outputs)
        if not (same_size and np.allclose(own.layout.frequencies_hz, layout.frequencies_hz)):
            raise CaptureError("the captures for fine-tuning must all have the same subcarriers and channels")
        snapshots = capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:]).to(torch.complex64)
        angles_deg = own.checked_angles(capture.azimuth_deg, capture.elevation_deg)
        azimuth_deg, elevation_deg = (angles.reshape(len(snapshots), -1) for angles in angles_deg)
        return {"snapshots": snapshots, "azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg}


class LineBatches(Batches):
    """Batches for a `DirectionNetwork`: element signals, their `spacings`, `sines`, and banded `coupling` or None.

    Args:
        subcarriers: a training batch holds only this many neighbouring subcarriers, which is quicker.
    """

    def __init__(self, model: ArrayModel, *arguments: Any, subcarriers: int = 16, **options: Any) -> None:
        require_count("subcarriers", subcarriers)
        self.subcarriers, self.spacings = subcarriers, np.sort(spacings_of(model))
        super().__init__(model, *arguments, **options)

    def _simulated(self, setting: dict[str, Any], role: int, random: np.random.Generator) -> Batch:
        count = min(self.subcarriers, len(self.spacings)) if role == TRAINING else len(self.spacings)
        first = random.integers(len(self.spacings) - count + 1)
        window = slice(first, first + count)
        if not isinstance(setting["coupling"], RandomCoupling):
            # Real elements have a size, so they are simulated on the real array and band.
            whole = self._from_capture(simulate(self.model, **setting).capture(self.model))
            return whole | {"snapshots": whole["snapshots"][:, window], "spacings": whole["spacings"][window]}
        # Only the pitch in wavelengths matters, and a square combiner would just be undone.
        trials = simulate(ArrayModel(np.arange(self.model.elements), self.spacings[window], speed_mps=1.0), **setting)
        return {
            "snapshots": trials.snapshots,
            "spacings": torch.from_numpy(self.spacings[window]).float(),
            "sines": trials.azimuth_deg.deg2rad().sin().float(),
            "coupling": trials.coupling.to(torch.complex64),
        }

    def _from_capture(self, capture: Capture) -> Batch:
        assert capture.azimuth_deg is not None
        own = capture.model()
        snapshots, spacings, _ = network_input(own, capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:]))
        sines = own.layout.chart(snapshots.device).cosines(capture.azimuth_deg, capture.elevation_deg)
        sines = sines.reshape(len(snapshots), -1).float()
        return {"snapshots": snapshots, "spacings": spacings, "sines": sines, "coupling": None}


def _any_of(values: Sequence[Choice], random: np.random.Generator) -> Choice:
    return values[int(random.integers(len(values)))]


def _rows(batch: Batch, rows: Tensor) -> Batch:
    """Some of a labelled batch's captures. What all of them share has one axis, or is None."""
    return {name: values if values is None or values.ndim == 1 else values[rows] for name, values in batch.items()}


def _split(files: list[Batch]) -> tuple[list[Batch], list[Batch]] | None:
    """The files' captures for training, and those held out."""
    if not files:
        return None
    parts: tuple[list[Batch], list[Batch]] = ([], [])
    first = 0
    for whole in files:
        # A capture that is all zero has no direction to learn, and would make the loss NaN.
        whole = _rows(whole, (whole["snapshots"] != 0).flatten(1).any(1))
        held_out = (first + torch.arange(len(whole["snapshots"]))) % _HELD_OUT_EVERY == 1
        first += len(held_out)
        for part, rows in zip(parts, (~held_out, held_out), strict=True):
            if rows.any():
                part.append(_rows(whole, rows))
    if first < 2:
        raise CaptureError("fine-tuning needs at least 2 labelled captures, so that one can be held out")
    return parts
