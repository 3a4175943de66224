"""Captures from the named arrays of a NumPy, MATLAB or HDF5 file."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchcream._files import require_version
from torchcream._tensors import as_tensor
from torchcream.errors import CaptureError, FileError, OptionError, require_choice
from torchcream.io import axes
from torchcream.io.arrays import Arrays, as_numbers, is_pattern
from torchcream.io.options import FileOptions
from torchcream.io.parts import PART_BYTES, Part, blank_unusable, geometry, overridden
from torchcream.io.recordings import Recording, shifted
from torchcream.io.subcarriers import parts_of_recording
from torchcream.io.unsigned import as_signed, half_step
from torchcream.model.capture import Capture
from torchcream.model.geometry import subcarrier_frequencies
from torchcream.model.switching import at_common_time, round_shares

FORMAT_VERSION = 1
_DATA = ("snapshots", "covariances", "samples")
_LABELS = ("azimuth_deg", "elevation_deg", "range_m")
_ARRAYS = ("frequencies_hz", "positions_m", "combiner", *_LABELS)
_SCALARS = ("speed_mps", "snapshot_count", "rate_hz", "carrier_hz")
_SAMPLE_RATES = ("rate_hz", "sample_rate_hz", "sample_rate", "fs", "Fs")
_CARRIERS = ("carrier_hz", "fc", "Fc")


def parts_of_arrays(arrays: Arrays, options: FileOptions) -> Iterator[Part]:
    """The file's captures. Each group that holds data of the same name is a recording of its own."""
    variables = options.variables or {}
    for ours in variables:
        require_choice("variable", ours, _DATA + _ARRAYS + _SCALARS)
    if len(arrays.keys_of("format_version")) == 1:
        require_version(arrays.path, int(arrays.scalar("format_version")), FORMAT_VERSION)
        # Our own files are in our order, even where MATLAB's would fit too.
        arrays = replace(arrays, column_major=False)
    named = [name for name in ("covariances", "samples", "snapshots") if name in variables]
    held = [name for name in _DATA if arrays.keys_of(name)] + [name for name in _DATA if name in arrays]
    if not named and not held:
        raise FileError(
            f"{arrays.path} has no snapshots array; it holds {arrays.names()}. "
            "Name it with --variable snapshots=NAME, or time samples with --variable samples=NAME"
        )
    name = (named or held)[0]
    its = variables.get(name, name)
    if arrays.kind == "npy" and options.snapshot_count is not None:
        name, its = "covariances", "snapshots"
    keys = [its] if is_pattern(its) else arrays.keys_of(its) or [its]
    groups = [key.removesuffix(its).rstrip("./") for key in keys]
    chosen = options.chosen_recordings(groups)
    owned = [arrays] if is_pattern(its) else arrays.around([keys[index] for index in chosen])
    for index, own in zip(chosen, owned, strict=True):
        for part in _parts(own, name, keys[index], options):
            yield replace(part, recording=groups[index] if len(keys) > 1 else "")


def _parts(arrays: Arrays, name: str, key: str, options: FileOptions) -> Iterator[Part]:
    variables = options.variables or {}
    has_rate = options.rate_hz is not None or "rate_hz" in variables or "rate_hz" in arrays
    # With --carrier, a matrix of snapshots is one subcarrier, whatever sample rate lies beside it.
    has_rate = has_rate or (options.carrier_hz is None and any(rate in arrays for rate in _SAMPLE_RATES))
    has_subcarriers = options.bandwidth_hz is not None or "frequencies_hz" in variables or "frequencies_hz" in arrays
    if name == "samples" or (name == "snapshots" and has_rate and not has_subcarriers):
        return parts_of_recording(str(arrays.path), _recording(arrays, key, options), options)
    options.refuse("snapshots; time samples need --rate", frame=options.frame)
    data = axes.as_complex(name, arrays[key])
    fields = _fields(arrays, options, (*_ARRAYS, "speed_mps", "snapshot_count", "rate_hz"))
    fields = overridden(str(arrays.path), fields, options)
    own_hz, carrier_hz = fields.pop("frequencies_hz", None), options.carrier_hz
    if own_hz is None and carrier_hz is None and (carrier_hz := _carrier_hz(arrays, options)) is None:
        raise CaptureError(
            f"{arrays.path} has no frequencies_hz; give --carrier and --bandwidth, or --variable frequencies_hz=NAME"
        )
    if options.bandwidth_hz is not None and own_hz is not None:
        carrier_hz = carrier_hz or _centre(own_hz)
        own_hz = None
    subcarriers = None if own_hz is None else own_hz.size
    if is_pattern(key) and own_hz is None and options.bandwidth_hz is None:
        subcarriers = 1
    # Frames are stacked along a first axis, which MATLAB's habit of (P, T, M) does not describe.
    matlab = arrays.column_major and not is_pattern(key)
    data, rows = axes.arrange(name, data, options.axes, subcarriers, _channels(fields, options, data.shape), matlab)
    frequencies_hz = _frequencies(own_hz, carrier_hz, options.bandwidth_hz, data.shape[-3])
    fields |= geometry(fields, options, data.shape[-2], rows, carrier_hz or _centre(frequencies_hz))
    batch = data.shape[:-3]
    labels = {label: axes.as_directions(np.asarray(fields[label]), batch) for label in _LABELS if label in fields}
    fields |= axes.for_each_capture(labels, batch, data.shape[-2])
    if options.band_hz is not None and frequencies_hz.shape == data.shape[-3:-2]:
        low_hz, high_hz = options.band_hz
        kept = (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz)
        if not kept.any():
            raise OptionError(f"the band {low_hz:g} to {high_hz:g} Hz holds none of the subcarriers")
        data, frequencies_hz = data[..., kept, :, :], frequencies_hz[kept]
    channels, chosen = data.shape[-2], options.chosen_channels(data.shape[-2])
    data = data[..., chosen, :][..., chosen] if name == "covariances" else data[..., chosen, :]
    data = np.require(data, requirements="W")
    if options.conjugate:
        np.conjugate(data, out=data)
    fields["frequencies_hz"] = frequencies_hz
    if options.snapshot_count is not None:
        fields["snapshot_count"] = options.snapshot_count
    rate_hz = fields.pop("rate_hz", None)
    if name == "covariances" and "snapshot_count" not in fields:
        raise CaptureError(f"{arrays.path} holds covariances but no snapshot_count; give --snapshot-count")
    if name == "covariances" or fields.get("snapshot_count", data.shape[-1]) != data.shape[-1]:
        options.refuse("covariances", start=options.start_s, duration=options.duration_s, window=options.window_s)
        options.refuse("covariances", switching=options.switching_s)
        return iter([_whole(name, data, fields)])
    parts = _in_time(data, fields, options, options.rate_hz or rate_hz)
    if (switching_s := options.switching_s) is None:
        return parts
    shares = round_shares(switching_s, channels, options.rate_hz or rate_hz)[chosen]
    return (replace(part, capture=at_common_time(part.capture, switching_s, shares)) for part in parts)


def _whole(name: str, data: np.ndarray, fields: dict[str, Any]) -> Part:
    unusable = blank_unusable(data, windowed=False) if data.ndim == 4 else {}
    if name == "covariances":
        return Part(Capture.from_covariances(data, **fields), unusable)
    return Part(Capture(as_tensor(data), **fields), unusable)


def _in_time(data: np.ndarray, fields: dict[str, Any], options: FileOptions, rate_hz: float | None) -> Iterator[Part]:
    """The wanted snapshots of (M, P, T) or (B, M, P, T) data. A batch's captures are cut into windows in turn."""
    if options.start_s is None and options.duration_s is None and options.window_s is None:
        yield _whole("snapshots", data, fields)
        return
    fields.pop("snapshot_count", None)
    starts, length = options.windows(data.shape[-1], rate_hz or 1)
    if options.window_s is None:
        yield _whole("snapshots", data[..., starts[0] : starts[0] + length], fields)
        return
    for index, capture in enumerate(data if data.ndim == 4 else data[None]):
        own = fields | {label: fields[label][index] for label in _LABELS if np.ndim(fields.get(label, 0)) == 2}
        size = max(1, PART_BYTES // capture[..., :length].nbytes)
        for first in range(0, len(starts), size):
            some = starts[first : first + size]
            windows = np.stack([capture[..., start : start + length] for start in some])
            unusable = blank_unusable(windows, windowed=True)
            times_s = [(start + length / 2) / (rate_hz or 1) for start in some]
            yield Part(Capture(as_tensor(windows), **own), unusable, times_s, has_clock=rate_hz is not None)


def _fields(arrays: Arrays, options: FileOptions, wanted: tuple[str, ...]) -> dict[str, Any]:
    """What the file says beside its data, under our names. What the options replace is not read."""
    variables = options.variables or {}
    replaced = {name for name in wanted if getattr(options, name, None) is not None}
    names = {ours: variables.get(ours, ours) for ours in wanted if ours in variables or ours in arrays}
    if options.has_spacing and "frequencies_hz" in wanted:
        replaced.add("positions_m")
    fields: dict[str, Any] = {
        ours: arrays.scalar(its) if ours in _SCALARS else arrays[its]
        for ours, its in names.items()
        if ours not in replaced
    }
    # MATLAB marks what is absent with [].
    fields = {name: it for name, it in fields.items() if np.size(it) or name not in ("combiner", *_LABELS)}
    if "azimuth_deg" not in fields and "range_m" not in variables:
        # Without directions, an array of this common name means something else.
        fields.pop("range_m", None)
    if "snapshot_count" in fields and fields["snapshot_count"].is_integer():
        fields["snapshot_count"] = int(fields["snapshot_count"])
    if not 0 < fields.get("rate_hz", 1) < np.inf:
        raise FileError(f"{arrays.path}: rate_hz must be positive and finite, not {fields['rate_hz']}")
    for name, shaped in (("frequencies_hz", axes.as_vector), ("positions_m", axes.as_position_rows)):
        if name in fields:
            fields[name] = shaped(fields[name])
    if np.ndim(fields.get("combiner", 0)) == 3:
        fields["combiner"] = axes.as_complex("combiner", fields["combiner"])
    return fields


def _carrier_hz(arrays: Arrays, options: FileOptions, names: tuple[str, ...] = _CARRIERS) -> float | None:
    name = (options.variables or {}).get("carrier_hz") or next((name for name in names if name in arrays), None)
    return None if name is None else arrays.scalar(name)


def _channels(fields: dict[str, Any], options: FileOptions, shape: tuple[int, ...]) -> int | None:
    """How many channels the data must have, if that is known."""
    if "combiner" in fields:
        return fields["combiner"].shape[1] if fields["combiner"].ndim == 2 else None
    count = len(fields["positions_m"]) if np.ndim(fields.get("positions_m", 0)) else None
    only_chosen = options.channels is not None and count == len(options.channels)
    return None if only_chosen and (count not in shape or max(options.channels or ()) >= count) else count


def _recording(arrays: Arrays, key: str, options: FileOptions) -> Recording:
    """Time samples: a matrix whose longer axis is time, or whatever `axes` says. HDF5 is read a block at a time."""
    rate_name = next((name for name in _SAMPLE_RATES if name in arrays), None)
    if rate_name is not None:
        options = replace(options, variables={"rate_hz": rate_name, **(options.variables or {})})
    fields = _fields(arrays, options, ("positions_m", "combiner", *_LABELS, "speed_mps", "rate_hz"))
    rate_hz = options.rate_hz or fields.pop("rate_hz", None)
    if rate_hz is None:
        raise CaptureError(f"{arrays.path} holds time samples but no rate_hz; give --rate or --variable rate_hz=NAME")
    fields |= {label: fields[label].ravel() for label in _LABELS if label in fields}
    samples = arrays.on_disk[key]() if key in arrays.on_disk else arrays[key]
    if len(samples.shape) > 2 and samples.shape[-1] == 2 and samples.dtype.kind != "c":
        samples = axes.as_complex("samples", samples)
    if options.axes is not None:
        order = axes.order_of("samples", options.axes, samples.shape)
    elif len(samples.shape) == 2:
        order = "PT" if samples.shape[0] <= samples.shape[1] else "TP"
    else:
        order = ""
    if set(order) not in (set("PT"), set("RCT")):
        raise CaptureError(
            f"time samples must be a matrix of channels and time, or a panel with --axes RCT, not {samples.shape}"
        )
    size = dict(zip(order, samples.shape, strict=True))

    def read(start: int, stop: int) -> np.ndarray:
        block = samples[tuple(slice(start, stop) if letter == "T" else slice(None) for letter in order)]
        block = as_signed(as_numbers(arrays.path, key, block))
        block = block.transpose([order.index(letter) for letter in "PRCT" if letter in order])
        return block.reshape(-1, block.shape[-1])

    if 0 in samples.shape:
        raise CaptureError(f"{arrays.path}: {key} is empty")
    first = read(0, 1)
    is_complex = np.iscomplexobj(first)
    # Beside real samples, fc is more likely a tone's frequency or a filter's edge.
    carrier_hz = options.carrier_hz or _carrier_hz(arrays, options, _CARRIERS if is_complex else _CARRIERS[:1])
    rows = size.get("R", 1)
    recording = Recording(key, read, len(first), size["T"], rate_hz, is_complex, carrier_hz, fields, True, rows=rows)
    stored = samples[(slice(0, 1),) * len(order)].dtype
    return replace(recording, read_shifted=shifted(read, half_step(stored)))


def _frequencies(
    own_hz: np.ndarray | None, carrier_hz: float | None, bandwidth_hz: float | None, count: int
) -> np.ndarray:
    if own_hz is not None:
        # Frequencies that reach down to zero are offsets from the carrier; others are moved to it.
        return own_hz if carrier_hz is None else carrier_hz + own_hz - (0 if own_hz.min() <= 0 else _centre(own_hz))
    if carrier_hz is None or (bandwidth_hz is None and count > 1):
        raise CaptureError(
            f"the data have {count} subcarriers, so --carrier needs --bandwidth too; "
            "if that axis is not frequency, give --axes BPT for a batch, or RCT for a panel"
        )
    return subcarrier_frequencies(carrier_hz, bandwidth_hz or 0, count).numpy()


def _centre(frequencies_hz: np.ndarray) -> float:
    return (float(frequencies_hz.real.min()) + float(frequencies_hz.real.max())) / 2
