"""From the files and folders on a command line to captures."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from torchcream.cli.parser import file_options
from torchcream.io.captures import load_capture
from torchcream.model.capture import Capture


def load_inputs(paths: Sequence[str], options: Namespace) -> list[tuple[Path, Capture]]:
    """Each file's capture, in order, read with the file flags. A folder stands for its files, sorted by name."""
    files = [file for path in map(Path, paths) for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    return [(file, load_capture(file, **file_options(options))) for file in files]
