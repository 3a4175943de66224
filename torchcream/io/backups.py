"""Setting a file aside, so that an output can take its name."""

import itertools
import os
from pathlib import Path

from torchcream._text import printable
from torchcream.errors import FileError


def keep_backup(path: Path) -> None:
    """Rename the file to NAME.backup1, or the next free number, and say so. A link stays, and its file moves."""
    path = path.resolve() if path.is_symlink() else path
    names = (path.with_name(f"{path.name}.backup{number}") for number in itertools.count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    try:
        path.rename(backup)
    except OSError as error:
        raise FileError(f"cannot write {backup}: {error.strerror or error}") from error
    print(printable(f"kept the old {path} as {backup}"))
