"""Atomic writing, and reading that turns a library's failure into a clear error."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchcream.errors import FileError, TorchcreamError

PathLike = str | os.PathLike[str]


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block finishes."""
    path = Path(path)
    temporary = path.parent / f".{secrets.token_hex(6)}.partial{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Yield `path`. Readers raise all manner of exceptions on damaged files; each becomes a `FileError`."""
    path = Path(path)
    if not path.is_file():
        raise FileError(f"{path} is a folder, not a file" if path.is_dir() else f"{path}: no such file")
    try:
        yield path
    except (TorchcreamError, Warning):
        raise
    except OSError as error:
        cause = error.strerror if isinstance(error, PermissionError) else f"it is truncated or damaged ({error})"
        raise FileError(f"cannot read {path} as {kind}: {cause}") from error
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise FileError(f"cannot read {path} as {kind}: it is truncated or damaged ({error})") from error


def is_out_of_memory(error: Exception) -> bool:
    """torch reports a failed allocation as a `RuntimeError`, which only its text tells from others."""
    return isinstance(error, MemoryError) or any(
        words in str(error) for words in ("allocate memory", "out of memory", "bad_alloc")
    )


def refuse_overwriting(output: PathLike, inputs: Iterable[PathLike]) -> None:
    if any(Path(output).exists() and Path(path).exists() and Path(output).samefile(path) for path in inputs):
        raise FileError(f"{output} is also an input; choose another name for the output")


def require_version(path: PathLike, found: int, newest: int) -> None:
    if found > newest:
        raise FileError(f"{path} has format version {found}, and this release reads up to {newest}; upgrade torchcream")
