"""The errors and the warning that torchcream raises."""

import inspect
import warnings
from collections.abc import Collection, Sequence

# More numbers than this would bury the message.
_MOST_LISTED = 8


class TorchcreamError(ValueError):
    """Unusable input. The command line prints the message and exits with status 2."""


class CaptureError(TorchcreamError):
    """The samples, frequencies, positions or combiner cannot be used."""


class FileError(TorchcreamError):
    """A file cannot be read or written."""


class OptionError(TorchcreamError):
    """An argument, flag or config value is not valid."""


class IdentifiabilityError(TorchcreamError):
    """The data cannot determine what was asked for."""


class CalibrationError(TorchcreamError):
    """A calibration or a trained network does not belong to this array."""


class TorchcreamWarning(UserWarning):
    """The result stands, but needs care."""


class CaptureWarning(TorchcreamWarning):
    """A doubt about some captures of a batch: their flat indices, and the doubt as it reads for any one of them."""

    captures: Sequence[int] = ()
    doubt = ""


def warn(message: str | TorchcreamWarning) -> None:
    """Raise a warning that points at the first line outside this package and torch."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchcream", "torch"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, TorchcreamWarning, stacklevel=level)


def captures_text(numbers: Sequence[int]) -> str:
    """Such as "capture 3" or "captures 0, 4"."""
    more = f" and {len(numbers) - _MOST_LISTED} more" if len(numbers) > _MOST_LISTED else ""
    return f"capture{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers[:_MOST_LISTED]))}{more}"


def warn_of(template: str, flags: Sequence[bool]) -> None:
    """Warn about the captures that are flagged, if any are. Their numbers take the place of `{}` in the template."""
    numbers = [number for number, flag in enumerate(flags) if flag]
    if not numbers:
        return
    where = f" in {captures_text(numbers)}"
    if len(numbers) == len(flags):
        where = " in every capture" if len(flags) > 1 else ""
    warning = CaptureWarning(template.replace("{}", where))
    warning.captures, warning.doubt = numbers, template.replace("{}", "")
    warn(warning)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise OptionError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
