"""Writing time samples a block at a time, as WAV or SigMF."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torchcream._files import write_text, writing
from torchcream.errors import FileError, OptionError
from torchcream.io.backups import keep_backup
from torchcream.io.recordings import Recording

FORMAT_VERSION = 1
RECORDING_SUFFIXES = (".wav", ".sigmf-meta")
_SIGNATURE = "written by torchcream estimate"
# The signature stands within this many bytes of the start, even behind the peaks of a WAV's 1,024 channels.
_HEAD_BYTES = 2**14
# A plain WAV ends at 4 GiB, with its header.
_MOST_WAV_BYTES = 2**32 - _HEAD_BYTES


def files_of(path: Path) -> list[Path]:
    """The files that a recording of this name takes."""
    return [path, path.with_suffix(".sigmf-data")] if path.suffix.lower() == ".sigmf-meta" else [path]


def save_recording(path: Path, blocks: Iterable[np.ndarray], like: Recording) -> None:
    """(channels, t) blocks in single precision. `like` has their kind, rate, carrier, channels and length."""
    label, is_wav = f"{_SIGNATURE}, format version {FORMAT_VERSION}", path.suffix.lower() == ".wav"
    if is_wav and (like.is_complex or like.rate_hz % 1):
        raise OptionError("a WAV holds real samples at a whole number of hertz; end the name with .sigmf-meta")
    with writing(files_of(path)[-1]) as temporary:
        if is_wav:
            _write_wav(temporary, blocks, like, label)
        else:
            with temporary.open("wb") as file:
                file.writelines(block.T.astype("<c8" if like.is_complex else "<f4").tobytes() for block in blocks)
        if not _is_signed(path):
            for old in files_of(path):
                keep_backup(old)
    if not is_wav:
        header = {
            "core:datatype": "cf32_le" if like.is_complex else "rf32_le",
            "core:version": "1.2.0",
            "core:recorder": label,
            "core:sample_rate": like.rate_hz,
            "core:num_channels": like.channels,
        }
        segment = {"core:sample_start": 0} | ({"core:frequency": like.carrier_hz} if like.carrier_hz else {})
        write_text(path, json.dumps({"global": header, "captures": [segment], "annotations": []}, indent=2))


def _write_wav(path: Path, blocks: Iterable[np.ndarray], like: Recording, label: str) -> None:
    import soundfile

    form = "WAV" if 4 * like.channels * like.length < _MOST_WAV_BYTES else "RF64"
    try:
        with (
            path.open("wb") as stream,
            soundfile.SoundFile(
                stream.fileno(), "w", int(like.rate_hz), like.channels, "FLOAT", format=form, closefd=False
            ) as file,
        ):
            file.comment = label
            for block in blocks:
                file.write(block.T)
    except soundfile.LibsndfileError as error:
        raise FileError(f"cannot write {path} with {like.channels} channels: {error.error_string}") from error


def _is_signed(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _SIGNATURE.encode() in file.read(_HEAD_BYTES)
