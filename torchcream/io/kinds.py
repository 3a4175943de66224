"""What a file is, and which files of a folder are captures."""

import os
import re
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

from torchcream._files import PathLike, reading
from torchcream._text import natural_order
from torchcream.errors import FileError, warn

RECORDING_KINDS = ("WAV", "audio", "SigMF")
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
_RAW_SUFFIX = re.compile(r"\.(raw|bin|dat|iq|pcm|cfile|complex|(c|r|[fsu]c)?[fisu]?(8|16|32|64)(_?[lb]e)?)")
_ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf")
_AUDIO_SUFFIXES = (".wav", ".w64", ".rf64", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".caf", ".au")
# More names than this would bury a warning.
_MOST_LISTED = 6


def kind_of(path: PathLike) -> str:
    """What a file is, by its first bytes."""
    if not isinstance(path, str | os.PathLike):
        raise FileError(f"expected the name of a file, not {type(path).__name__}")
    if _SIGMF.search(Path(path).name):
        return "SigMF"
    suffix = Path(path).suffix.lower()
    with reading(path, "a file") as source, source.open("rb") as file:
        head = file.read(520)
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
    if head[512:516] == b"\x89HDF":
        return "MATLAB v7.3" if suffix == ".mat" else "HDF5"
    # Version 4 has no signature, and begins with a small integer.
    if suffix == ".mat" and 0 in head[:4]:
        return "MATLAB v4"
    if head and _is_audio(path):
        return "audio"
    if head and _RAW_SUFFIX.fullmatch(suffix):
        raise FileError(
            f"{path} seems to hold raw samples, without a header that gives their type, channels and rate; name it "
            "NAME.sigmf-data and describe it in a SigMF header NAME.sigmf-meta, or save it as a matrix in a .npy file"
        )
    cause = "is empty" if not head else "is truncated, damaged or of another type"
    raise FileError(f"{path} {cause}; torchcream reads .npz, .npy, MATLAB .mat, HDF5, SigMF, WAV, FLAC and other audio")


def files_in(folder: PathLike) -> list[Path]:
    """The files whose names mark them as captures, with ch2 before ch10. A SigMF pair is listed once."""
    listed = [
        path
        for path in Path(folder).iterdir()
        if path.is_file() and not path.name.startswith(".") and path.suffix.lower() != ".sigmf-data"
        if path.suffix.lower() in _ARRAY_SUFFIXES + _AUDIO_SUFFIXES or _SIGMF.search(path.name)
    ]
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


def _holds_a_pickle(path: PathLike) -> bool:
    with reading(path, "npz") as source, zipfile.ZipFile(source) as archive:
        return any(member.endswith("/data.pkl") for member in archive.namelist())


def _is_audio(path: PathLike) -> bool:
    import soundfile

    try:
        soundfile.info(path)
    except (soundfile.SoundFileError, TypeError):
        return False
    return True
