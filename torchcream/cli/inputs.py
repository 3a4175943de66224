"""From the files and folders on a command line to captures."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torchcream._text import printable
from torchcream.errors import OptionError
from torchcream.io.calibrations import load_calibration
from torchcream.io.captures import captures_in, is_one_channel
from torchcream.io.options import FileOptions
from torchcream.io.touchstone import is_touchstone, load_touchstone
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture
from torchcream.model.pattern import Pattern

Inputs = list[tuple[Path, list[Path]]]
"""Each input's name and its files."""


def stored_calibration(options: Namespace) -> Calibration | None:
    """That of --calibration. A Touchstone file must wait for a capture's positions."""
    path = options.calibration
    return None if path is None or is_touchstone(path) else load_calibration(path)


def file_options(options: Namespace, stored: Calibration | None = None) -> FileOptions:
    """What the flags say about reading. A `stored` calibration gives the positions of a file that has none."""
    given = vars(options) | (options.spacing or {}) | {"variables": dict(options.variable or ())}
    return FileOptions.among(given | {"default_positions_m": None if stored is None else stored.positions_m.numpy()})


def estimate_arguments(options: Namespace, stored: Calibration | None, capture: Capture, **own: Any) -> dict[str, Any]:
    """The arguments of `estimate` that were given, among a command's `own` and those that every command has."""
    calibration = stored
    if stored is None and options.calibration is not None:
        calibration = load_touchstone(options.calibration, capture.positions_m, options.load_ohm)
    arguments = own | {
        "sources": options.sources,
        "calibration": calibration,
        "device": options.device,
        "field_of_view_deg": options.field_of_view and tuple(options.field_of_view),
        "elevation_deg": options.elevation and tuple(options.elevation),
    }
    return {name: value for name, value in arguments.items() if value is not None}


def pattern_of(options: Namespace) -> Pattern | None:
    """The elements that --pattern and --boresights describe."""
    if options.pattern is None:
        if options.boresights:
            raise OptionError("--boresights needs --pattern")
        return None
    return Pattern(options.pattern, options.boresights and [angle for some in options.boresights for angle in some])


def list_inputs(paths: Sequence[str], options: Namespace) -> Inputs:
    """A folder stands for its captures, apart from those that other flags name.

    Recordings of one channel each, in a folder or side by side on the command line, are one input.
    """
    flagged = [getattr(options, flag, None) for flag in ("output", "calibration", "noise")]
    others = {Path(path).resolve() for path in flagged if path}
    words = [Path(path) for path in paths]
    is_mono = partial(is_one_channel, options=FileOptions(raw=options.raw, raw_channels=options.raw_channels))
    if len(words) > 1 and all(map(is_mono, words)):
        return [(words[0], words)]
    inputs = []
    for word in words:
        files = [word]
        if word.is_dir():
            files = captures_in(word, options.raw)
            files = [file for file in files if file.resolve() not in others] or files
        joined = len(files) > 1 and all(map(is_mono, files))
        inputs += [(word, files)] if joined else [(file, [file]) for file in files]
    return inputs


def about(name: Path, message: str) -> str:
    """A message that names its file."""
    return message if str(name) in message else f"{printable(str(name))}: {message}"
