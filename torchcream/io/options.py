"""How to read a file: what it lacks, and which part of it is wanted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from torchcream.errors import CaptureError, OptionError, require_count

_POSITIVE = (
    "spacing_m",
    "spacing_wavelengths",
    "carrier_hz",
    "bandwidth_hz",
    "speed_mps",
    "rate_hz",
    "duration_s",
    "window_s",
    "hop_s",
    "switching_s",
)


def _are_numbers(given: Any, count: int) -> bool:
    try:
        values = np.asarray(given.tolist() if hasattr(given, "tolist") else given)
    except ValueError:
        return False
    return values.dtype.kind in "iuf" and values.size == count


@dataclass(frozen=True, eq=False)
class FileOptions:
    """The keyword arguments of `load_capture`, which describes them."""

    variables: Mapping[str, str] | None = None
    axes: str | None = None
    positions_m: Any = None
    spacing_m: float | None = None
    carrier_hz: float | None = None
    bandwidth_hz: float | None = None
    speed_mps: float | None = None
    conjugate: bool = False
    snapshot_count: int | None = None
    band_hz: tuple[float, float] | None = None
    frame: int | None = None
    spacing_wavelengths: float | None = None
    rate_hz: float | None = None
    recording: str | int | None = None
    channels: Sequence[int] | None = None
    start_s: float | None = None
    duration_s: float | None = None
    window_s: float | None = None
    hop_s: float | None = None
    azimuth_deg: Any = None
    elevation_deg: Any = None
    default_positions_m: Any = None
    raw: str | None = None
    raw_channels: int | None = None
    switching_s: float | None = None
    condensed: bool = False
    """Not among those arguments: whether a radio's windows may be condensed, though they would fit in memory."""

    def __post_init__(self) -> None:
        for name in (*_POSITIVE, "start_s"):
            if (number := getattr(self, name)) is None:
                continue
            if not _are_numbers(number, 1):
                raise OptionError(f"{name} must be a plain number, without a unit, not {number!r}")
            if name in _POSITIVE and not 0 < number < math.inf:
                raise OptionError(f"{name} must be positive and finite, not {number}")
        if self.start_s is not None and not 0 <= self.start_s < math.inf:
            raise OptionError(f"start_s must be finite and not negative, not {self.start_s}")
        if self.band_hz is not None and not _are_numbers(self.band_hz, 2):
            raise OptionError(f"band_hz must be two plain numbers, without a unit, not {self.band_hz!r}")
        if sum(given is not None for given in (self.positions_m, self.spacing_m, self.spacing_wavelengths)) > 1:
            raise OptionError("give --positions or --spacing, not both")
        if self.hop_s is not None and self.window_s is None:
            raise OptionError("--hop needs --window")
        if self.raw_channels is not None:
            require_count("raw_channels", self.raw_channels)
            if self.raw is None:
                raise OptionError("--raw-channels needs --raw")
        if self.channels is not None:
            for channel in self.channels:
                require_count("each channel", channel, 0)
            if len(self.channels) < 2 or len(set(self.channels)) < len(self.channels):
                raise OptionError("--channels must list at least 2 channels, each once")

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "FileOptions":
        """The options that `values` holds, beside whatever else."""
        return cls(**{field.name: values[field.name] for field in fields(cls) if field.name in values})

    @property
    def has_spacing(self) -> bool:
        return self.spacing_m is not None or self.spacing_wavelengths is not None

    def refuse(self, what: str, **flags: Any) -> None:
        """Refuse the flags that were given, because they mean nothing for `what`."""
        for name, value in flags.items():
            if value:
                raise OptionError(f"--{name.replace('_', '-')} does not apply to {what}")

    def chosen_channels(self, count: int) -> np.ndarray | slice:
        """An index into a file's `count` channels."""
        if self.channels is None:
            return slice(None)
        if max(self.channels) >= count:
            raise OptionError(f"there is no channel {max(self.channels)}: the file has channels 0 to {count - 1}")
        return np.array(self.channels)

    def chosen_recordings(self, names: Sequence[str]) -> list[int]:
        """Which of a file's recordings to read: all, or the one with the given name or number."""
        if self.recording is None:
            return list(range(len(names)))
        wanted = str(self.recording)
        if wanted in names:
            return [names.index(wanted)]
        if wanted.isdecimal() and int(wanted) < len(names):
            return [int(wanted)]
        listed = ", ".join(f"{number} ({name})" if name else str(number) for number, name in enumerate(names))
        raise OptionError(f"there is no recording {wanted!r}; the file holds {listed}")

    def windows(self, length: int, rate_hz: float) -> tuple[range, int]:
        """Where each capture starts among `length` samples or snapshots, and how many each takes."""
        if length == 0:
            raise CaptureError("the file holds no samples")
        first = round((self.start_s or 0) * rate_hz)
        if first >= length:
            raise OptionError(f"--start {self.start_s:g} lies past the end, at {length / rate_hz:g}")
        size = length - first if self.duration_s is None else min(length - first, round(self.duration_s * rate_hz))
        window = size if self.window_s is None else round(self.window_s * rate_hz)
        hop = window if self.hop_s is None else round(self.hop_s * rate_hz)
        if min(window, hop) < 1:
            raise OptionError(
                f"--duration, --window and --hop must be at least one step, which is {1 / rate_hz:g}; "
                "snapshots count as one a second unless --rate says otherwise"
            )
        if window > size:
            raise OptionError(f"--window {self.window_s:g} is longer than the data, which last {size / rate_hz:g}")
        return range(first, first + size - window + 1, hop), window
