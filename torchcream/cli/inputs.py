"""From the files and folders on a command line to captures."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from torchcream._text import printable
from torchcream.errors import OptionError
from torchcream.io.calibrations import load_calibration
from torchcream.io.captures import captures_in, is_one_channel, load_recordings
from torchcream.io.options import FileOptions
from torchcream.io.touchstone import is_touchstone
from torchcream.model.capture import Capture
from torchcream.model.pattern import Pattern


def file_options(options: Namespace) -> FileOptions:
    """What the flags say about reading."""
    given = vars(options) | (options.spacing or {}) | {"variables": dict(options.variable or ())}
    if given.get("calibration") is not None and not is_touchstone(options.calibration):
        given["default_positions_m"] = load_calibration(options.calibration).positions_m.numpy()
    return FileOptions.among(given)


def pattern_of(options: Namespace) -> Pattern | None:
    """The elements that --pattern and --boresights describe."""
    if options.pattern is None:
        if options.boresights:
            raise OptionError("--boresights needs --pattern")
        return None
    return Pattern(options.pattern, options.boresights and [angle for some in options.boresights for angle in some])


def list_inputs(paths: Sequence[str], options: Namespace) -> list[tuple[Path, list[Path]]]:
    """Each input's name and its files.

    A folder stands for its captures, apart from those that other flags name. Recordings of one channel each, in a
    folder or side by side on the command line, are one input.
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


def load_inputs(paths: Sequence[str], options: Namespace) -> list[tuple[Path, Capture]]:
    """Each input's capture or batch, whole and in order. A file with several recordings is listed once for each."""
    reading = file_options(options)
    return [
        (name, capture)
        for name, files in list_inputs(paths, options)
        for capture in load_recordings(files, reading).values()
    ]


def about(name: Path, message: str) -> str:
    """A message that names its file."""
    return message if str(name) in message else f"{printable(str(name))}: {message}"
