"""What the readers of snapshots and of recordings share: the array's geometry, and captures that cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchcream._tensors import as_tensor
from torchcream.errors import CaptureError, OptionError
from torchcream.io.options import FileOptions
from torchcream.io.transform import Transform
from torchcream.model.capture import Capture
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, rectangle_positions

PART_BYTES = 2**25
"""Windows are handed on in batches of about this size, so that a long file is never held whole."""
NOT_FINITE = "holds values that are not finite (NaN or infinity)"


@dataclass(frozen=True)
class Part:
    """Consecutive captures of a file.

    Attributes:
        capture: one capture, or a (B,) batch.
        unusable: why some of the batch cannot be used, by their indices. Their snapshots are zero.
        times_s: the centre of each window, if the file is cut into windows.
        has_clock: false for snapshots without a rate, whose times count snapshots.
        recording: its name, if the file holds several.
        transform: what made the subcarriers, if they come from time samples. It can read while the file is open.
    """

    capture: Capture
    unusable: dict[int, str] = field(default_factory=dict)
    times_s: list[float] | None = None
    has_clock: bool = True
    recording: str = ""
    transform: Transform | None = None

    @property
    def count(self) -> int:
        return self.capture.snapshots.shape[:-3].numel()

    @property
    def usable(self) -> list[int]:
        return [index for index in range(self.count) if index not in self.unusable]

    def usable_batch(self) -> Capture:
        """The usable captures as a (B,) batch."""
        return self.capture[self.usable if self.unusable else slice(None)]


def blank_unusable(data: np.ndarray, windowed: bool) -> dict[int, str]:
    """Set to zero each capture of (B, M, P, T) data that is not finite, and say which cannot be used."""
    unusable = {}
    for index, capture in enumerate(data):
        if not np.isfinite(capture).all():
            capture[...], unusable[index] = 0, NOT_FINITE
        elif windowed and not capture.any():
            unusable[index] = "is silent"
    return unusable


def overridden(label: str, own: dict[str, Any], options: FileOptions) -> dict[str, Any]:
    """A file's own fields of a capture, with those that the options replace. Positions must be among them."""
    given = {name: getattr(options, name) for name in ("positions_m", "speed_mps", "azimuth_deg", "elevation_deg")}
    if options.default_positions_m is not None:
        own = {"positions_m": options.default_positions_m} | own
    replaced = ["positions_m"] if options.has_spacing else []
    replaced += ["elevation_deg", "range_m"] if options.azimuth_deg is not None else []
    kept = {name: value for name, value in own.items() if name not in replaced}
    fields = kept | {name: value for name, value in given.items() if value is not None}
    if "positions_m" not in fields and not options.has_spacing:
        raise CaptureError(f"{label} has no positions_m; give --spacing, --positions or --variable positions_m=NAME")
    return fields


def geometry(
    fields: dict[str, Any],
    options: FileOptions,
    channels: int,
    rows: int,
    carrier_hz: float | None,
    places: Sequence[int] | None = None,
) -> dict[str, Any]:
    """`positions_m` and `combiner` for the chosen ones of a file's `channels`, which run through `rows` of a panel.

    `places` are the channels' numbers in a larger array, if the file says so.
    """
    combiner, chosen = fields.get("combiner"), options.chosen_channels(channels)
    if combiner is not None and combiner.ndim != 2:
        raise CaptureError(f"combiner must have shape (N, P), not {combiner.shape}")
    if options.has_spacing:
        elements = channels if combiner is None else len(combiner)
        spacing_m = spacing_in_metres(options, carrier_hz, fields.get("speed_mps", SPEED_OF_LIGHT_MPS))
        positions_m = rectangle_positions(rows, elements // rows, spacing_m)
        if places is not None:
            positions_m[:, 1] = spacing_m * as_tensor(np.subtract(places, min(places), dtype=float))
    else:
        positions_m = as_tensor(fields["positions_m"])
        if places is not None and positions_m.ndim and len(positions_m) > max(channels, *places):
            positions_m = positions_m[list(places)]
    if combiner is not None:
        combiner = combiner[:, chosen] if combiner.shape[1] == channels else combiner
        return {"positions_m": positions_m, "combiner": combiner.conj() if options.conjugate else combiner}
    # Positions may be listed for every channel of the file, or for the chosen ones alone.
    return {"positions_m": positions_m[chosen] if positions_m.shape[:1] == (channels,) else positions_m}


def spacing_in_metres(options: FileOptions, carrier_hz: float | None, speed_mps: float) -> float:
    if options.spacing_m is not None:
        return options.spacing_m
    if not carrier_hz or options.spacing_wavelengths is None:
        raise OptionError("a spacing in wavelengths needs a carrier; give --spacing in metres, such as 5cm")
    return options.spacing_wavelengths * speed_mps / carrier_hz
