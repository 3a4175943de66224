"""Keeping two commands out of one folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchcream.errors import FileError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system holds the lock, and frees it when the process ends, so a killed command leaves none behind."""
    lock = FileLock(folder / ".torchcream.lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Some file systems of clusters have no locks.
        with suppress(NotImplementedError):
            lock.acquire()
    except Timeout:
        raise FileError(
            f"{folder} is in use by another torchcream command; wait for it, or choose another folder"
        ) from None
    except OSError as error:
        raise FileError(f"cannot write {folder}: {error.strerror or error}") from error
    try:
        yield
    finally:
        lock.release()
