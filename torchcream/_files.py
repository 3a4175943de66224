"""Atomic writing, and reading that turns a library's failure into a clear error."""

import errno
import os
import secrets
import shutil
import stat
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchcream.errors import FileError, TorchcreamError

PathLike = str | os.PathLike[str]
# The modules that decode formats. Only a complaint of theirs shows that a file is damaged.
_DECODERS = (
    *("zipfile.", "tarfile.", "gzip.", "lzma.", "bz2.", "zlib.", "struct.", "json.", "encodings.", "numpy.lib.format."),
    *("numpy.lib._format_impl.", "scipy.io.", "h5py.", "soundfile.", "safetensors", "skrf.", "torch.serialization."),
)


@contextmanager
def writing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, whose contents reach `path` only if the block finishes.

    They replace a file, or the file that a link leads to, in one step. They are copied into a pipe or a device.
    """
    path = Path(path)
    try:
        is_stream, target = _is_stream(path), Path(os.path.realpath(path))
        folder = Path(tempfile.gettempdir()) if is_stream else target.parent
        folder.mkdir(parents=True, exist_ok=True)
        temporary = folder / f".{secrets.token_hex(6)}.partial{path.suffix}"
        try:
            yield temporary
            if is_stream:
                with temporary.open("rb") as source, path.open("wb") as stream:
                    shutil.copyfileobj(source, stream)
                return
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(OSError):
                shutil.copymode(target, temporary)
            temporary.replace(target)
        except FileError as error:
            # A writer within the block knows only the temporary name.
            raise FileError(str(error).replace(str(temporary), str(path))) from error
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error


def _is_stream(path: Path) -> bool:
    try:
        return stat.S_IFMT(path.stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)
    except FileNotFoundError:
        return False


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as temporary:
        # A file's name need not be Unicode.
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Yield `path`. Readers raise all manner of exceptions; each becomes a `FileError` that names its cause."""
    path = Path(path)
    if not path.is_file():
        found = "a folder" if path.is_dir() else "a pipe or a device"
        raise FileError(f"{path} is {found}, not a file" if path.exists() else f"{path}: no such file")
    try:
        yield path
    except (TorchcreamError, Warning):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise FileError(f"cannot read {path} as {kind}: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    if isinstance(error, BlockingIOError):
        return "another program has locked it, and may still be writing it"
    # An invalid argument is a seek to where a damaged header points.
    if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL):
        return os.strerror(error.errno or 0)
    modules = [frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)]
    from_decoder = any(f"{module}.".startswith(_DECODERS) for module in (*modules, type(error).__module__))
    is_unsupported = isinstance(error, NotImplementedError | RecursionError | TypeError) or "encrypted" in str(error)
    if isinstance(error, EOFError) or (from_decoder and not is_unsupported):
        return f"it is truncated or damaged ({error})"
    if isinstance(error, KeyError):
        return f"it lacks the key {error}"
    return f"torchcream cannot use what it holds ({type(error).__name__}: {error})"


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
