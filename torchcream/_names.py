"""A user's own code, by the dotted name that they give on a command line or in a config."""

import sys
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from torchcream.errors import OptionError


def use_working_folder() -> None:
    """Let a name stand for code that lies in the working directory."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def imported(what: str, given: Any) -> Any:
    """The class or function that a name such as `mine.Part` stands for. Anything but a name stays as it is."""
    if not isinstance(given, str):
        return given
    use_working_folder()
    try:
        found = resolve_name(given)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise OptionError(f"cannot import the {what} {given!r}: {error}") from error
    if not callable(found):
        raise OptionError(f"the {what} {given!r} is no class; name one as in mine.MyClass")
    return found
