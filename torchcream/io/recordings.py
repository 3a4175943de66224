"""Multichannel time samples that are read a block at a time, and those of audio files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchcream._files import PathLike, reading
from torchcream.errors import FileError, warn
from torchcream.io.memory import check_size

SPEED_OF_SOUND_MPS = 343.0


@dataclass(frozen=True)
class Recording:
    """Time samples of several channels.

    Attributes:
        read: gives the (channels, stop − start) real or complex samples from `start` up to `stop`.
        length: samples in each channel.
        fields: what the file says of the capture, such as `positions_m`.
        is_sound: whether the speed defaults to that of sound, if there is no carrier.
        first_channel: where its channels belong in an array that several recordings share.
        rows: rows of the panel that the channels run through.
    """

    name: str
    read: Callable[[int, int], np.ndarray]
    channels: int
    length: int
    rate_hz: float
    is_complex: bool = False
    carrier_hz: float | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    is_sound: bool = False
    first_channel: int | None = None
    rows: int = 1


@contextmanager
def open_audio(path: PathLike) -> Iterator[list[Recording]]:
    """WAV, FLAC, or whatever else libsndfile reads."""
    import soundfile

    with reading(path, "audio") as source:
        file = soundfile.SoundFile(source)
    with file:
        if any(line.startswith("data") and "should be" in line for line in file.extra_info.splitlines()):
            warn(f"{path} is truncated: it is shorter than its header says")
        whole = None
        if not file.seekable():
            check_size(path, "the recording", file.frames * file.channels, 4 * file.frames * file.channels)
            whole = file.read(file.frames, dtype="float32", always_2d=True, fill_value=0).T

        def read(start: int, stop: int) -> np.ndarray:
            if whole is not None:
                return whole[:, start:stop]
            with reading(path, "audio"):
                file.seek(start)
                return file.read(stop - start, dtype="float32", always_2d=True, fill_value=0).T

        yield [Recording(source.name, read, file.channels, file.frames, file.samplerate, is_sound=True)]


def joined(recordings: Sequence[Recording]) -> Recording:
    """One recording with the channels of all, in their order unless each says where it belongs."""
    places = [recording.first_channel for recording in recordings]
    if None not in places and len(set(places)) == len(places):
        recordings = sorted(recordings, key=lambda recording: recording.first_channel or 0)
    first = recordings[0]
    for other in recordings[1:]:
        if (other.rate_hz, other.carrier_hz, other.is_complex) != (first.rate_hz, first.carrier_hz, first.is_complex):
            raise FileError(
                f"{first.name} and {other.name} cannot be channels of one array: "
                "they differ in sample rate, carrier or type of sample"
            )
    lengths = [recording.length for recording in recordings]
    if min(lengths) != max(lengths):
        warn(
            f"the channels' files hold from {min(lengths)} to {max(lengths)} samples and are cut to the shortest; "
            "the directions are wrong unless they all start at the same instant"
        )
    fields = dict(first.fields)
    own_positions = [recording.fields.get("positions_m", ()) for recording in recordings]
    if [len(positions) for positions in own_positions] == [recording.channels for recording in recordings]:
        fields["positions_m"] = np.concatenate(own_positions)
    return replace(
        first,
        read=lambda start, stop: np.concatenate([recording.read(start, stop) for recording in recordings]),
        channels=sum(recording.channels for recording in recordings),
        length=min(lengths),
        fields=fields,
    )
