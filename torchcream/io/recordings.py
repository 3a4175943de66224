"""Multichannel time samples that are read a block at a time, and those of audio files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchcream._files import PathLike, reading
from torchcream.errors import FileError, warn
from torchcream.io.memory import check_size
from torchcream.io.unsigned import MOST_VALUES, needs_shift

SPEED_OF_SOUND_MPS = 343.0
Reader = Callable[[int, int], np.ndarray]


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
        read_shifted: for unsigned samples, `read` with their zero half a step lower.
    """

    name: str
    read: Reader
    channels: int
    length: int
    rate_hz: float
    is_complex: bool = False
    carrier_hz: float | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    is_sound: bool = False
    first_channel: int | None = None
    rows: int = 1
    read_shifted: Reader | None = None

    def centred(self) -> "Recording":
        """With the zero of unsigned samples where the first of them show it to be."""
        if self.read_shifted is None or self.length == 0:
            return self
        first = self.read(0, min(self.length, MOST_VALUES // self.channels))
        shift = self.read_shifted(0, 1)[:, 0] - first[:, 0]
        return replace(self, read=self.read_shifted if needs_shift(first, shift) else self.read, read_shifted=None)


def shifted(read: Reader, shift: complex) -> Reader | None:
    return (lambda start, stop: read(start, stop) + shift) if shift else None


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

        # The 256 codes of the only unsigned type span −1 to 1.
        other = shifted(read, 1 / 256) if file.subtype == "PCM_U8" else None
        yield [
            Recording(source.name, read, file.channels, file.frames, file.samplerate, is_sound=True, read_shifted=other)
        ]


def know_their_places(recordings: Sequence[Recording]) -> bool:
    return len({recording.first_channel for recording in recordings} - {None}) == len(recordings)


def joined(recordings: Sequence[Recording]) -> Recording:
    """One recording with the channels of all, in their order unless each says where it belongs."""
    if know_their_places(recordings):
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

    def together(readers: list[Reader]) -> Reader:
        return lambda start, stop: np.concatenate([read(start, stop) for read in readers])

    is_unsigned = any(recording.read_shifted for recording in recordings)
    return replace(
        first,
        read=together([recording.read for recording in recordings]),
        read_shifted=together([one.read_shifted or one.read for one in recordings]) if is_unsigned else None,
        channels=sum(recording.channels for recording in recordings),
        length=min(lengths),
        fields=fields,
    )
