"""What a file is, and which files of a folder are captures."""

import os
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

from torchcream._files import PathLike, reading
from torchcream._text import natural_order
from torchcream.errors import FileError, warn

RECORDING_KINDS = ("WAV", "audio", "SigMF", "raw")
_SIGMF = re.compile(r"\.sigmf(-meta|-data|-collection|(\.tar)?(\.gz|\.xz|\.bz2|\.zip)?)$", re.I)
_SIGNATURES = {
    b"PK": "npz",
    b"\x93NUMPY": "npy",
    b"MATLAB 7.3": "MATLAB v7.3",
    b"MATLAB": "MATLAB v5",
    b"\x89HDF": "HDF5",
    b"RIFF": "WAV",
    b"RIFX": "WAV",
    b"RF64": "WAV",
}
_RAW_SUFFIX = re.compile(r"\.(sigmf-data|raw|bin|dat|iq|pcm|cfile|complex|(c|r|[fsu]c)?[fisu]?(8|16|32|64)(_?[lb]e)?)")
_ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf")
_AUDIO_SUFFIXES = (".wav", ".w64", ".rf64", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".caf", ".au")
_SMALLEST_USER_BLOCK = 512
# More names than this would bury a warning.
_MOST_LISTED = 6


def kind_of(path: PathLike, raw: str | None = None) -> str:
    """What a file is, by its first bytes. With a `raw` type it is bare samples, unless its name says otherwise."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"expected the name of a file, not {type(path).__name__}")
    if raw is not None and not _is_named_as_capture(Path(path)):
        return "raw"
    if _SIGMF.search(Path(path).name):
        return "SigMF"
    suffix = Path(path).suffix.lower()
    with reading(path, "a file") as source, source.open("rb") as file:
        head = file.read(_SMALLEST_USER_BLOCK)
        has_user_block = _has_user_block(file, source.stat().st_size)
    if has_user_block:
        return "MATLAB v7.3" if suffix == ".mat" or head.startswith(b"MATLAB") else "HDF5"
    if (head.startswith(b"\x80") and suffix in (".pt", ".pth")) or (head.startswith(b"PK") and _holds_a_pickle(path)):
        raise FileError(
            f"{path} is a PyTorch pickle, which can run code and so is not opened. If you trust it, convert it: "
            "numpy.savez('capture.npz', snapshots=torch.load(FILE).numpy())"
        )
    if head.startswith(b"# Created by Octave"):
        raise FileError(f"{path} is in Octave's text format; save it with save -v7 or save -hdf5")
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    # Version 4 has no signature, and begins with a small integer.
    if suffix == ".mat" and 0 in head[:4]:
        return "MATLAB v4"
    if head and _is_audio(path):
        return "audio"
    if head and _RAW_SUFFIX.fullmatch(suffix):
        raise FileError(
            f"{path} seems to hold raw samples, without a header; give their type, as in --raw cf32_le, "
            "with --raw-channels and --rate, or describe them in a SigMF header NAME.sigmf-meta"
        )
    cause = "is empty" if not head else "is of another type, or has lost its header"
    raise FileError(
        f"{path} {cause}; torchcream reads .npz, .npy, MATLAB .mat, HDF5, SigMF, WAV, FLAC and other audio, "
        "and bare samples with --raw"
    )


def files_in(folder: PathLike, raw: str | None = None) -> list[Path]:
    """The files whose names mark them as captures, with ch2 before ch10. A SigMF pair is listed once."""
    files = [path for path in Path(folder).iterdir() if path.is_file() and not path.name.startswith(".")]
    listed = [path for path in files if _is_named_as_capture(path)]
    if raw is not None:
        named = [path for path in files if _RAW_SUFFIX.fullmatch(path.suffix.lower())]
        listed = named or [path for path in files if not path.suffix.strip(".0123456789")]
    if not listed:
        raise FileError(f"the folder {folder} holds no captures or recordings")
    return sorted(listed, key=lambda path: natural_order(path.name))


def warn_of_shell_order(paths: Sequence[PathLike], role: str) -> None:
    """Warn if files whose order gives them their `role` stand as a shell lists them, with m10 before m8."""
    names = [os.fspath(path) for path in paths]
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name) for name in names]
    # A shell sorts by character codes, or in most locales without regard to case and punctuation.
    keys: list[Callable[[str], str]] = [str, lambda name: re.sub(r"[\W_]", "", name.lower())]
    if any(names == sorted(names, key=key) and padded != sorted(padded, key=key) for key in keys):
        listed = ", ".join(Path(name).name for name in names[:_MOST_LISTED])
        warn(
            f"the files {role} in the order given, which is that of the alphabet and not of their numbers "
            f"({listed}{', ...' if len(names) > _MOST_LISTED else ''}); "
            "for the order of the numbers, give their folder, or list them in that order"
        )


def _is_named_as_capture(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in _ARRAY_SUFFIXES + _AUDIO_SUFFIXES or (suffix != ".sigmf-data" and bool(_SIGMF.search(path.name)))


def _has_user_block(file: IO[bytes], size_bytes: int) -> bool:
    """Whether HDF5 begins behind a block of anything, whose length is 512 bytes times a power of two."""
    place = _SMALLEST_USER_BLOCK
    while place < size_bytes:
        file.seek(place)
        if file.read(8) == b"\x89HDF\r\n\x1a\n":
            return True
        place *= 2
    return False


def _holds_a_pickle(path: PathLike) -> bool:
    with reading(path, "npz") as source, zipfile.ZipFile(source) as archive:
        return any(member.endswith("/data.pkl") for member in archive.namelist())


def _is_audio(path: PathLike) -> bool:
    import soundfile

    try:
        with open(path, "rb") as file:
            soundfile.info(file)
    except (soundfile.SoundFileError, TypeError):
        return False
    return True
