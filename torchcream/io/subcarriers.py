"""Captures from time samples, by a short-time Fourier transform with Hann frames that overlap by half."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft
from tqdm import tqdm

from torchcream._tensors import as_tensor
from torchcream.errors import CaptureError, OptionError, require_count, warn
from torchcream.io.memory import require_memory
from torchcream.io.options import FileOptions
from torchcream.io.parts import NOT_FINITE, PART_BYTES, Part, blank_unusable, geometry, overridden
from torchcream.io.recordings import SPEED_OF_SOUND_MPS, Recording
from torchcream.io.transform import Transform
from torchcream.model.capture import Capture
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, as_positions

_SHORTEST_FRAME = 64
# A stretch that is shorter than that is one frame, down to this length. Cutting it up would bias the directions.
_SHORTEST_FRAME_OF_ALL = 16
# Speech is steady for about this long: the shortest and the longest frame for sound.
_SOUND_FRAMES_S = (0.016, 0.128)
# Under a Hann frame of length L, a delay τ leaves (4π²/3)·(τ/L)² of a wave's power outside its steering vector,
# where it looks like a second source. With L = 256·τ that is −37 dB, and with 32·τ it is −19 dB.
_CROSSINGS_WANTED, _CROSSINGS_NEEDED = 256, 32
# Fewer snapshots than this, or than there are channels, say little about the noise.
_LEAST_FRAMES = 12
# A band of at least this many of the shortest frame's bins loses little by ending on them.
_WIDE_BAND_BINS = 16
# Bins this near half the sample rate also hold the band's other end, which switching has turned by another phase.
_WRAPPED_BINS = 2.5
# Snapshots beyond this are condensed, which keeps a long recording and its estimate within 1 GB.
_MOST_SNAPSHOT_BYTES = 2**26
# A radio's window with this many snapshots for each channel is condensed too, if the caller allows it.
_MANY_SNAPSHOTS = 64
# A batch of windows covers at most this many samples, so that the first results do not wait for the last.
_PART_VALUES = 2**24


def parts_of_recording(label: str, recording: Recording, options: FileOptions) -> Iterator[Part]:
    """One capture, or batches with a capture for each window."""
    options.refuse("a recording", bandwidth=options.bandwidth_hz, snapshot_count=options.snapshot_count)
    rate_hz, carrier_hz = recording.rate_hz, options.carrier_hz or recording.carrier_hz or 0
    if recording.is_complex and not carrier_hz:
        raise CaptureError(f"{label} has complex samples, and no core:frequency or carrier_hz; give --carrier")
    if recording.channels < 2:
        raise CaptureError(f"{label} has one channel, and an array needs at least 2; give all its files together")
    speed_mps = SPEED_OF_SOUND_MPS if recording.is_sound and not carrier_hz else SPEED_OF_LIGHT_MPS
    fields = overridden(label, {"speed_mps": speed_mps} | recording.fields, options)
    fields |= geometry(fields, options, recording.channels, recording.rows, carrier_hz, recording.elements)
    if options.has_spacing and "positions_m" in recording.fields:
        warn(f"--spacing replaces the positions that {label} holds, and numbers the channels along +y")

    starts, length = options.windows(recording.length, rate_hz)
    recording = recording.centred()
    chosen = options.chosen_channels(recording.channels)
    channels = len(np.arange(recording.channels)[chosen])
    shortest = _SHORTEST_FRAME if carrier_hz else max(_SHORTEST_FRAME, _power_of_two(_SOUND_FRAMES_S[0] * rate_hz))
    shortest = min(shortest, max(length, _SHORTEST_FRAME_OF_ALL))
    frame = options.frame
    if frame is None:
        extent_m = np.linalg.norm(np.ptp(as_positions(fields["positions_m"]).numpy(force=True), axis=0))
        longest = math.inf if carrier_hz else _SOUND_FRAMES_S[1] * rate_hz
        frame = _frame(float(extent_m) / fields["speed_mps"] * rate_hz, shortest, longest, length, channels)
    require_count("frame", frame, 4)
    if length < frame:
        raise CaptureError(f"a capture of {label} has {length} samples, fewer than a frame of {frame}; lower --frame")
    band_hz = options.band_hz or (0, math.inf)
    if options.frame is None:
        # Every automatic frame then covers the same band, so one calibration serves recordings of any length.
        coarse_hz = _bins(recording, shortest, carrier_hz, band_hz)[1]
        band_hz = (coarse_hz[0], coarse_hz[-1]) if len(coarse_hz) >= _WIDE_BAND_BINS else band_hz
    if options.switching_s:
        reach_hz = rate_hz * (0.5 - _WRAPPED_BINS / frame)
        band_hz = (max(band_hz[0], carrier_hz - reach_hz), min(band_hz[1], carrier_hz + reach_hz))
    bins, fields["frequencies_hz"] = _bins(recording, frame, carrier_hz, band_hz)
    if len(bins) == 0:
        covered_hz = _bins(recording, frame, carrier_hz, (0, math.inf))[1]
        raise OptionError(
            f"the band {band_hz[0]:g} to {band_hz[1]:g} Hz holds no subcarrier: the recording covers "
            f"{covered_hz[0]:g} to {covered_hz[-1]:g} Hz in steps of {rate_hz / frame:g} Hz"
        )

    transform = Transform(recording, options, frame, bins, starts, length)
    hop = frame // 2
    frames = (length - frame) // hop + 1
    snapshot_bytes = 8 * len(bins) * channels
    condensed = frames * snapshot_bytes > _MOST_SNAPSHOT_BYTES and frames > channels + 1
    if options.condensed and options.window_s is not None and carrier_hz:
        condensed = condensed or frames >= _MANY_SNAPSHOTS * channels
    columns = channels + 1 if condensed else frames
    # Condensing holds a few matrices in double precision.
    require_memory(label, snapshot_bytes * columns * (10 if condensed else 2), "narrow --band, or lower --frame")
    progress = tqdm(total=len(starts) * frames, desc="reading", unit="frame", delay=1, leave=False, disable=None)

    def blocks(start: int) -> Iterator[np.ndarray]:
        for block in transform.spectra(range(start, start + frames * hop, hop)):
            progress.update(block.shape[-1])
            yield block

    def snapshots_at(start: int) -> np.ndarray:
        if condensed:
            return condense(blocks(start))
        return np.concatenate([block.astype(np.complex64, order="C") for block in blocks(start)], -1)

    fields["snapshot_count"] = frames if condensed else None
    with progress:
        if options.window_s is None:
            snapshots = snapshots_at(starts[0])
            if not np.isfinite(snapshots).all():
                raise CaptureError(f"{label} {NOT_FINITE}; --window skips them, and --start and --duration avoid them")
            yield Part(Capture(as_tensor(snapshots), **fields), transform=transform)
            return
        size = max(1, min(PART_BYTES // (snapshot_bytes * columns), _PART_VALUES // (length * channels)))
        for first in range(0, len(starts), size):
            own = starts[first : first + size]
            snapshots = np.stack([snapshots_at(start) for start in own])
            unusable = blank_unusable(snapshots, windowed=True)
            times_s = [(start + length / 2) / rate_hz for start in own]
            yield Part(Capture(as_tensor(snapshots), **fields), unusable, times_s, transform=transform)


def condense(blocks: Iterator[np.ndarray]) -> np.ndarray:
    """(M, P, P + 1) columns F that stand for the T snapshots Y in (M, P, t) blocks.

    F·Fᴴ = Y·Yᴴ, so the covariance is kept. With s the sum of the snapshots, F = [s/√T, (Y·Yᴴ − s·sᴴ/T)^½]·U for the
    unitary Fourier matrix U. The mean of F's columns then holds the same power as that of Y's, and taking it away
    leaves the same covariance, so a receiver's offset can still be told from a signal.
    """
    moments, sums, count = torch.zeros(()), torch.zeros(()), 0
    for block in blocks:
        # A product of the (M, t, 2·P) real and imaginary parts takes under half the time of the complex one.
        parts = torch.from_numpy(block.swapaxes(1, 2).astype(np.complex128, order="C").view(np.float64))
        moments, sums, count = moments + parts.mT @ parts, sums + parts.sum(1), count + block.shape[-1]
    real, imaginary = moments[:, ::2], moments[:, 1::2]
    gram = torch.complex(real[..., ::2] + imaginary[..., 1::2], imaginary[..., ::2] - real[..., 1::2]).numpy()
    total = sums.numpy().view(np.complex128)[..., None]
    if not np.isfinite(gram).all():
        return np.full((*gram.shape[:-1], gram.shape[-1] + 1), np.nan, np.complex64)
    steady = total / math.sqrt(count)
    values, vectors = np.linalg.eigh(gram - steady @ steady.conj().swapaxes(-1, -2))
    columns = np.concatenate([steady, vectors * np.sqrt(values.clip(min=0))[:, None, :]], -1)
    return fft.fft(columns, norm="ortho").astype(np.complex64)


def _frame(crossing: float, shortest: int, longest: float, length: int, channels: int) -> int:
    """The frame for a wave that takes `crossing` samples to cross the array, in a capture of `length` samples."""
    wanted = min(_CROSSINGS_WANTED * crossing, max(longest, _CROSSINGS_NEEDED * crossing))
    affordable = 2 * length / (max(_LEAST_FRAMES, channels) + 1)
    frame = shortest
    while frame < wanted and 2 * frame <= affordable:
        frame *= 2
    return frame


def _power_of_two(near: float) -> int:
    return 2 ** max(0, round(math.log2(near)))


def _bins(
    recording: Recording, frame: int, carrier_hz: float, band_hz: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The bins in a band, and their frequencies in ascending order.

    The bin at half the sample rate has two frequencies. The first bin of real samples is real, and holds no phase.
    """
    numbers = np.arange(-((frame - 1) // 2) if recording.is_complex else 1, (frame + 1) // 2)
    frequencies_hz = carrier_hz + numbers / frame * recording.rate_hz
    kept = (frequencies_hz > 0) & (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    return numbers[kept], frequencies_hz[kept]
