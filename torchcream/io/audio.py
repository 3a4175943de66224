"""WAV, FLAC, and whatever else libsndfile reads."""

import io
import os
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from torchcream._files import reading
from torchcream.errors import FileError, warn
from torchcream.io.memory import check_size
from torchcream.io.recordings import Recording, shifted

# The length that libsndfile gives a stream whose header states none.
_UNKNOWN_LENGTH = 2**63 - 1
_COUNTED_FRAMES = 2**16
# Sizes in WAV and AIFF wrap here. A writer that cannot go back to its header puts about half of it there, or none.
_WRAP_BYTES, _SUSPECT_BYTES = 2**32, 2**31 - 2**16
_SAMPLE_BYTES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}


class _Tail(io.FileIO):
    """A file that seems to begin at a later byte."""

    def __init__(self, path: Path, first_byte: int) -> None:
        super().__init__(path)
        self._first_byte = first_byte
        self.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return super().seek(offset + (self._first_byte if whence == os.SEEK_SET else 0), whence) - self._first_byte

    def tell(self) -> int:
        return super().tell() - self._first_byte


@contextmanager
def open_audio(path: Path, keep_open: bool = True) -> Iterator[list[Recording]]:
    with ExitStack() as stack:
        with reading(path, "audio"):
            file, length = _opened(path, stack)
            if any(line.startswith("data") and "should be" in line for line in file.extra_info.splitlines()):
                warn(f"{path} is truncated: it is shorter than its header says")
            whole = None
            if not file.can_seek():
                check_size(path, "the recording", length * file.channels, 4 * length * file.channels)
                whole = _next(file, length)
            elif length == _UNKNOWN_LENGTH:
                length = sum(iter(lambda: _next(file, _COUNTED_FRAMES).shape[1], 0))
        if not keep_open:
            stack.close()

        def read(start: int, stop: int) -> np.ndarray:
            if whole is not None:
                return whole[:, start:stop]
            with reading(path, "audio"), ExitStack() as brief:
                source = file if keep_open else _opened(path, brief)[0]
                source.seek(start)
                return _next(source, stop - start, fill_value=0)

        # The 256 codes of the only unsigned type span −1 to 1.
        other = shifted(read, 1 / 256) if file.subtype == "PCM_U8" else None
        length = length if whole is None else whole.shape[1]
        yield [Recording(path.name, read, file.channels, length, file.samplerate, is_sound=True, read_shifted=other)]


def _next(file: Any, frames: int, fill_value: float | None = None) -> np.ndarray:
    return file.read(frames, dtype="float32", always_2d=True, fill_value=fill_value).T


@cache
def _sound_file() -> Any:
    import soundfile

    class SoundFile(soundfile.SoundFile):
        """Never seeks by itself. Its base does after each read, which fails at the end of a FLAC of unknown length."""

        can_seek = soundfile.SoundFile.seekable

        def seekable(self) -> bool:
            return False

    return SoundFile


def _opened(path: Path, stack: ExitStack) -> tuple[Any, int]:
    """The open file and its length. The samples of a WAV that has outgrown its header are opened without it."""
    # Python opens it, because soundfile takes no name that is not Unicode, and hides the system's errors.
    stream = stack.enter_context(io.FileIO(path))
    file = stack.enter_context(_sound_file()(stream.fileno(), closefd=False))
    size_bytes, is_wav = path.stat().st_size, file.format in ("WAV", "WAVEX")
    if is_wav and file.subtype in _SAMPLE_BYTES and size_bytes > _SUSPECT_BYTES:
        first_byte, data_bytes, endian = _wav_data(path, size_bytes)
        tail = stack.enter_context(_Tail(path, first_byte))
        file = stack.enter_context(
            _sound_file()(tail, "r", file.samplerate, file.channels, file.subtype, endian, "RAW")
        )
        return file, data_bytes // (file.channels * _SAMPLE_BYTES[file.subtype])
    if (is_wav or file.format == "AIFF") and size_bytes >= _WRAP_BYTES + 8:
        raise FileError(f"{path} is over the 4 GiB that its header can describe; convert it to RF64, W64 or CAF")
    return file, file.frames


def _wav_data(path: Path, size_bytes: int) -> tuple[int, int, str]:
    """The first byte of the samples, their true number of bytes, and their byte order."""
    with path.open("rb") as file:
        header, endian = (">4sI", "BIG") if file.read(12).startswith(b"RIFX") else ("<4sI", "LITTLE")
        while (chunk := struct.unpack(header, file.read(8)))[0] != b"data":
            file.seek(chunk[1] + chunk[1] % 2, os.SEEK_CUR)
        first_byte = file.tell()
        rest = size_bytes - first_byte
        unwrapped = min(rest, chunk[1] + max(0, rest - chunk[1]) // _WRAP_BYTES * _WRAP_BYTES)
        # The size is right if another chunk follows it. Otherwise the samples run to the end.
        file.seek(first_byte + unwrapped + unwrapped % 2)
        name, size = struct.unpack(header, file.read(8).ljust(8, b"\0"))
        is_chunk = re.fullmatch(rb"[\w ]{4}", name) and size <= rest - unwrapped
        return first_byte, unwrapped if is_chunk else rest, endian
