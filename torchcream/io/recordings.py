"""Multichannel time samples from WAV and SigMF, and their split into subcarriers."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft

from torchcream._files import PathLike, reading
from torchcream.errors import CaptureError, FileError, OptionError, require_count, warn
from torchcream.io.containers import check_size

SPEED_OF_SOUND_MPS = 343.0
_SOUND_FRAME_S = 0.016
_RADIO_FRAME = 64


@dataclass(frozen=True)
class Recording:
    samples: np.ndarray
    """(channels, time), real or complex."""
    rate_hz: float
    carrier_hz: float | None = None


def read_wav(path: PathLike) -> Recording:
    import soundfile

    with reading(path, "WAV") as source, soundfile.SoundFile(source) as file:
        check_size(path, "the recording", file.frames * file.channels)
        if any(line.startswith("data") and "should be" in line for line in file.extra_info.splitlines()):
            warn(f"{path} is truncated: it is shorter than its header says")
        return Recording(file.read(dtype="float32", always_2d=True).T, file.samplerate)


def read_sigmf(path: PathLike) -> Recording:
    try:
        from sigmf import sigmffile
    except ImportError:
        raise FileError("reading SigMF needs the sigmf extra: pip install sigmf") from None
    path = Path(path)
    with reading(path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path, "SigMF") as source:
        file = sigmffile.fromfile(str(source), skip_checksum=True)
        if not hasattr(file, "read_samples"):
            raise FileError(f"{path} is a SigMF collection; give one recording with interleaved channels")
        if not file.sample_count:
            raise FileError(f"{path} has no samples: its .sigmf-data file is missing or empty")
        channels = file.get_global_field("core:num_channels", 1)
        check_size(path, "the recording", file.sample_count * channels * (2 if file.is_complex_data else 1))
        rate_hz = file.get_global_field("core:sample_rate")
        if not rate_hz or rate_hz < 0:
            raise FileError(f"{path} lacks a positive core:sample_rate")
        carriers_hz = {segment["core:frequency"] for segment in file.get_captures() if "core:frequency" in segment}
        if len(carriers_hz) > 1:
            raise FileError(f"{path} is retuned between its segments; give a recording with one core:frequency")
        return Recording(file.read_samples().reshape(-1, channels).T, float(rate_hz), next(iter(carriers_hz), None))


def split_into_subcarriers(
    recording: Recording, carrier_hz: float, band_hz: tuple[float, float] | None, frame: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """(M, P, T) snapshots and (M,) frequencies, from Hann frames that overlap by half.

    The bin at 0 Hz or at the carrier is left out, because receivers have offsets there.
    """
    samples, rate_hz = recording.samples, recording.rate_hz
    if frame is None:
        frame = _RADIO_FRAME if carrier_hz else max(_RADIO_FRAME, 2 ** round(math.log2(_SOUND_FRAME_S * rate_hz)))
    require_count("frame", frame, 4)
    if len(samples) < 2:
        raise CaptureError("the recording has one channel, and an array needs at least 2")
    if samples.shape[1] < frame:
        raise CaptureError(
            f"the recording has {samples.shape[1]} samples, fewer than a frame of {frame}; lower --frame"
        )
    offsets_hz = (fft.fftfreq if np.iscomplexobj(samples) else fft.rfftfreq)(frame, 1 / rate_hz)
    frequencies_hz = carrier_hz + offsets_hz
    low_hz, high_hz = band_hz or (0, math.inf)
    usable = (offsets_hz != 0) & (abs(offsets_hz) < 0.4999 * rate_hz) & (frequencies_hz > 0)
    bins = np.flatnonzero(usable & (frequencies_hz >= low_hz) & (frequencies_hz <= high_hz))
    if len(bins) == 0:
        raise OptionError(
            f"the band {low_hz:g} to {high_hz:g} Hz holds no subcarrier: the recording covers "
            f"{frequencies_hz.min():g} to {frequencies_hz.max():g} Hz in steps of {rate_hz / frame:g} Hz"
        )
    bins = bins[frequencies_hz[bins].argsort()]
    frames = np.lib.stride_tricks.sliding_window_view(samples, frame, 1)[:, :: frame // 2]
    window = np.hanning(frame + 1)[:-1].astype(samples.real.dtype)
    spectra = (fft.fft if np.iscomplexobj(samples) else fft.rfft)(frames * window)
    return np.ascontiguousarray(spectra[..., bins].transpose(2, 0, 1)), frequencies_hz[bins]
