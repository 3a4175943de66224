"""Taking over a folder: keeping other commands out, and keeping the files that this command did not write."""

import base64
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchcream._files import reading
from torchcream.errors import FileError
from torchcream.io.backups import keep_backup

_PAGE = rb'(?s).*<meta name="torchcream-format-version".*'
# How each command's text files begin.
_BEGINNINGS = {
    "evaluate": {
        "report.html": _PAGE + rb"All methods see the same trials\.</p>",
        "report.csv": rb"(.*,)?method,trials,.*,format_version\r?\n",
        "report.tex": rb"% torchcream report",
    },
    "compare": {
        "report.html": _PAGE + rb"<p>Methods side by side on ",
        "report.csv": rb"method,captures,sources,.*,format_version\r?\n",
        "estimates.csv": rb"file,capture,method,.*,format_version\r?\n",
    },
}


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


def make_room(folder: Path, command: str, figures: Iterable[str]) -> None:
    """Keep a backup of each file that the report would replace, unless `command` wrote it.

    A figure, which is a PNG and a PDF file, is the command's own if its page shows it.
    """
    beginnings = _BEGINNINGS[command]
    foreign = [name for name, start in beginnings.items() if not re.match(start, _contents(folder / name))]
    page = b"" if "report.html" in foreign else _contents(folder / "report.html")
    for name in figures:
        image = base64.b64encode(_contents(folder / f"{name}.png"))
        if not image or image not in page:
            foreign += [f"{name}.png", f"{name}.pdf"]
    for name in foreign:
        keep_backup(folder / name)


def _contents(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with reading(path, "a report"):
        return path.read_bytes()
