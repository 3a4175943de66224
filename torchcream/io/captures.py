"""Reading and writing captures."""

import os
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torchcream._files import PathLike, writing
from torchcream.errors import CaptureError, FileError, OptionError, TorchcreamError, TorchcreamWarning, warn, warn_of
from torchcream.io.audio import open_audio
from torchcream.io.axes import for_each_capture
from torchcream.io.containers import as_numpy, open_arrays, write_npz
from torchcream.io.kinds import RECORDING_KINDS, files_in, kind_of, warn_of_shell_order
from torchcream.io.memory import require_memory
from torchcream.io.named import FORMAT_VERSION, parts_of_arrays
from torchcream.io.options import FileOptions
from torchcream.io.parts import Part
from torchcream.io.positions import read_positions
from torchcream.io.raw import raw_recording
from torchcream.io.recordings import Recording
from torchcream.io.sigmf import open_sigmf, streams_of
from torchcream.io.streams import arrays_among, named_apart
from torchcream.io.subcarriers import parts_of_recording
from torchcream.model.capture import PER_CAPTURE, Capture, as_capture

# A process may have as few as 256 files open. More mono files than this are opened again for each block.
_MOST_OPEN_FILES = 32


def load_capture(
    path: PathLike | Sequence[PathLike],
    *,
    variables: Mapping[str, str] | None = None,
    axes: str | None = None,
    positions_m: Any = None,
    spacing_m: float | None = None,
    carrier_hz: float | None = None,
    bandwidth_hz: float | None = None,
    speed_mps: float | None = None,
    conjugate: bool = False,
    snapshot_count: int | None = None,
    band_hz: tuple[float, float] | None = None,
    frame: int | None = None,
    spacing_wavelengths: float | None = None,
    rate_hz: float | None = None,
    recording: str | int | None = None,
    channels: Sequence[int] | None = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    window_s: float | None = None,
    hop_s: float | None = None,
    azimuth_deg: Any = None,
    elevation_deg: Any = None,
    raw: str | None = None,
    raw_channels: int | None = None,
    switching_s: float | None = None,
    default_positions_m: Any = None,
) -> Capture:
    """Read .npz, .npy, MATLAB .mat, HDF5, SigMF, audio or bare samples. The options supply or override what it holds.

    A capture of a batch that holds NaN is named in a warning and set to zero, so that the others keep their numbers.

    Args:
        path: a file; or a list or a folder of recordings that hold one channel each.
        variables: the file's names for ours, such as `{"snapshots": "Y"}`, or a pattern such as `"frame_*"`.
        axes: the order of the data's axes, such as `"PTM"`, if their sizes do not tell.
        positions_m: (N,) or (N, 3), or a CSV file of them.
        spacing_m, spacing_wavelengths: the pitch of a line along y, in metres or in wavelengths at the carrier.
        carrier_hz, bandwidth_hz: the band's centre, and the width that the subcarriers divide evenly.
        speed_mps: default: light, or 343 for sound.
        conjugate: the data use the opposite phase sign.
        snapshot_count: how many snapshots lie behind covariances.
        band_hz: keep only the subcarriers between these frequencies.
        frame: samples in each frame of a recording's short-time Fourier transform.
        rate_hz: time samples, or snapshots, in a second. Snapshots without a rate count as one a second.
        recording: the name or number of one of the file's recordings.
        channels: the channels to use, counting from 0.
        start_s, duration_s: the stretch of time to use.
        window_s, hop_s: make a batch, whose capture i starts at `start_s + i·hop_s`. The hop defaults to the window.
        azimuth_deg, elevation_deg: (K,) or (B, K) known directions, for calibrating and scoring.
        raw, raw_channels: the file is bare samples of a SigMF type such as `"cf32_le"`, with so many channels (or one).
        switching_s: the channels were sampled in turn, this far apart. They are brought to a common time.
        default_positions_m: (N, 3) for a file that has none, such as those of a calibration.
    """
    options = FileOptions.among(locals())
    if isinstance(path, str | os.PathLike):
        paths = captures_in(path, raw) if Path(path).is_dir() else [Path(path)]
    else:
        listed = list(path) if isinstance(path, Iterable) else [path]
        if not all(isinstance(one, str | os.PathLike) for one in listed):
            raise OptionError("load_capture takes a file's name, a list of them, or a folder; Capture takes arrays")
        paths = [Path(one) for one in listed]
    # Windows are labelled once they are one batch.
    labels = (
        {"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg} if window_s and azimuth_deg is not None else {}
    )
    captures = load_recordings(paths, replace(options, azimuth_deg=None, elevation_deg=None) if labels else options)
    if len(captures) > 1:
        raise FileError(f"{path} holds several recordings; choose one of {', '.join(captures)} with recording=NAME")
    (capture,) = captures.values()
    labels = for_each_capture(labels, tuple(capture.snapshots.shape[:-3]), capture.snapshots.shape[-2])
    return replace(capture, **labels) if labels else capture


def load_recordings(paths: Sequence[Path], options: FileOptions) -> dict[str, Capture]:
    """Each recording of a file, or of one file for each channel, whole and by its name."""
    recordings: dict[str, list[Part]] = {}
    held_bytes = 0
    for part in read_parts(paths, options):
        recordings.setdefault(part.recording, []).append(part)
        if part.times_s is not None:
            held_bytes += part.capture.snapshots.nbytes
            require_memory(f"joining the windows of {paths[0]}", held_bytes, "read a stretch of time at a time")
    captures = {}
    for name, parts in recordings.items():
        reasons = [part.unusable.get(index) for part in parts for index in range(part.count)]
        for reason in dict.fromkeys(filter(None, reasons)):
            warn_of(f"the file {reason}{{}}, which is left empty", [reason == other for other in reasons])
        captures[name] = parts[0].capture
        if len(parts) > 1:
            names = [key for key in PER_CAPTURE if vars(captures[name])[key] is not None]
            fields: dict[str, Any] = {key: torch.cat([getattr(part.capture, key) for part in parts]) for key in names}
            captures[name] = replace(captures[name], **fields)
    return captures


def read_parts(paths: Sequence[Path], options: FileOptions) -> Generator[Part, None, None]:
    """The captures of a file, or of one file for each channel, in batches that fit in memory."""
    if isinstance(options.positions_m, str | os.PathLike):
        options = replace(options, positions_m=read_positions(options.positions_m))
    if not paths:
        raise OptionError("give at least one file")
    any_usable, reason = False, ""
    for part in _parts(paths, options):
        any_usable, reason = any_usable or bool(part.usable), next(iter(part.unusable.values()), reason)
        yield part
    if not any_usable:
        raise CaptureError(f"every capture of {paths[0]} {reason}")


def captures_in(folder: PathLike, raw: str | None = None) -> list[Path]:
    """A folder's captures in the order of their names. A SigMF collection stands for the recordings that it names."""
    files = files_in(folder, raw)
    streams = {meta for file in files if file.suffix == ".sigmf-collection" for meta in streams_of(file)}
    return [file for file in files if file not in streams]


def is_one_channel(path: Path, options: FileOptions | None = None) -> bool:
    """Whether the file is a recording of a single channel. One that cannot be read is not."""
    options = replace(options or FileOptions(), rate_hz=1.0)
    try:
        if kind_of(path, options.raw) not in RECORDING_KINDS:
            return False
        quietly = warnings.catch_warnings(action="ignore", category=TorchcreamWarning)
        with quietly, _open(path, options) as recordings:
            return {recording.channels for recording in recordings} == {1}
    except TorchcreamError:
        return False


def _open(path: Path, options: FileOptions, keep_open: bool = True) -> AbstractContextManager[list[Recording]]:
    kind = kind_of(path, options.raw)
    if kind == "raw":
        return nullcontext([raw_recording(path, options)])
    return open_sigmf(path, options.rate_hz) if kind == "SigMF" else open_audio(path, keep_open)


def _parts(paths: Sequence[Path], options: FileOptions) -> Iterator[Part]:
    kinds = [kind_of(path, options.raw) for path in paths]
    if options.raw is not None and "raw" not in kinds:
        warn(f"{paths[0]} describes itself, so --raw does not apply to it")
    if len(paths) == 1 and kinds[0] not in RECORDING_KINDS:
        with open_arrays(paths[0]) as arrays:
            yield from parts_of_arrays(arrays, options)
        return
    options.refuse("an audio, SigMF or raw file", variable=options.variables, axes=options.axes)
    with ExitStack() as stack:
        streams = []
        for path, kind in zip(paths, kinds, strict=True):
            keep_open = len(paths) <= _MOST_OPEN_FILES
            streams.append(stack.enter_context(_open(path, options, keep_open)) if kind in RECORDING_KINDS else [])
            if len(paths) > 1 and {recording.channels for recording in streams[-1]} != {1}:
                raise FileError(
                    f"several files make one capture only if each is a recording of one channel; {path} is not"
                )
        if any(stream[0].elements is None for stream in streams):
            warn_of_shell_order(paths, "become channels")
        recordings = named_apart(arrays_among(streams))
        for index in options.chosen_recordings([recording.name for recording in recordings]):
            recording = replace(recordings[index], rate_hz=options.rate_hz or recordings[index].rate_hz)
            for part in parts_of_recording(str(paths[0]), recording, options):
                yield replace(part, recording=recording.name if len(recordings) > 1 else "")


def save_capture(path: PathLike, capture: Capture) -> None:
    """Write a capture as .npz, or as MATLAB v5 if the name ends in .mat."""
    capture = as_capture(capture)
    arrays = vars(capture) | {"format_version": FORMAT_VERSION}
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".h5", ".hdf5", ".wav", ".flac", ".pt") or suffix.startswith(".sigmf"):
        raise OptionError(f"captures are written as .npz or .mat, not {suffix}")
    write_arrays(path, arrays)


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """As MATLAB v5 if the name ends in .mat, and otherwise as .npz."""
    if Path(path).suffix.lower() != ".mat":
        return write_npz(path, arrays)
    from scipy.io import savemat

    if any(getattr(values, "nbytes", 0) >= 2**31 for values in arrays.values()):
        raise OptionError("a MATLAB v5 file holds at most 2 GiB; write .npz")
    with writing(path) as temporary:
        savemat(temporary, as_numpy(arrays), appendmat=False)
