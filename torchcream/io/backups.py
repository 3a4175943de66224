"""Replacing an output file without losing what was there."""

import itertools
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchcream._files import PathLike, writing
from torchcream._text import printable
from torchcream.errors import FileError

# A MATLAB file begins with this much free text.
_MATLAB_TEXT_BYTES = 116


def keep_backup(path: Path) -> None:
    """Rename the file, if any, to NAME.backup1 or the next free number, and say so. A link stays; its file moves."""
    if not path.is_file():
        return
    path = path.resolve() if path.is_symlink() else path
    names = (path.with_name(f"{path.name}.backup{number}") for number in itertools.count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    try:
        path.rename(backup)
    except OSError as error:
        raise FileError(f"cannot write {backup}: {error.strerror or error}") from error
    print(printable(f"kept the old {path} as {backup}"))


@contextmanager
def replacing(path: PathLike, command: str) -> Iterator[Path]:
    """Yield a temporary path for an .npz or .mat file, which then takes the place of `path`.

    The file that was there is kept under a backup name, unless the same command wrote it. The command's signature is
    the zip comment or the MATLAB header, neither of which survives when a user edits the arrays and saves them.
    """
    path, signature = Path(path), f"written by torchcream {command}".encode()
    with writing(path) as temporary:
        temporary.touch()
        yield temporary
        _sign(temporary, signature)
        if path.is_file() and not _is_signed(path, signature):
            keep_backup(path)


def _matlab_text(signature: bytes) -> bytes:
    return (b"MATLAB 5.0 MAT-file, " + signature).ljust(_MATLAB_TEXT_BYTES)


def _sign(path: Path, signature: bytes) -> None:
    with path.open("r+b") as file:
        if file.read(6) == b"MATLAB":
            file.seek(0)
            file.write(_matlab_text(signature))
            return
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = signature


def _is_signed(path: Path, signature: bytes) -> bool:
    try:
        with path.open("rb") as file:
            if file.read(_MATLAB_TEXT_BYTES) == _matlab_text(signature):
                return True
        with zipfile.ZipFile(path) as archive:
            return archive.comment == signature
    except (OSError, zipfile.BadZipFile):
        return False
