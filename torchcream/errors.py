"""The errors and the warning that torchcream raises."""

import warnings
from collections.abc import Collection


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


def warn(message: str) -> None:
    warnings.warn(message, TorchcreamWarning, stacklevel=3)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise OptionError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}")
