"""`torchcream compare`."""

import time
from argparse import Namespace
from pathlib import Path

from torchcream._text import printable
from torchcream.cli.inputs import estimate_arguments, file_options, list_inputs, stored_calibration
from torchcream.errors import OptionError, warn
from torchcream.experiments.comparison import Input, run_method, write_comparison
from torchcream.experiments.folders import locked
from torchcream.experiments.results import result_files
from torchcream.io.captures import load_recordings
from torchcream.methods import METHODS


def run(options: Namespace) -> None:
    folder = Path(options.output or time.strftime("outputs/%Y-%m-%d_%H-%M-%S"))
    if result_files(folder):
        raise OptionError(f"{folder} holds a sweep, whose report this would replace; choose another folder")
    networks = [method for method in options.methods if method in METHODS and METHODS[method].has_network]
    if options.checkpoint and not networks:
        raise OptionError("--checkpoint needs a learned method among --methods")
    checkpoints = {method: {"checkpoint": options.checkpoint} for method in networks if options.checkpoint}
    stored = stored_calibration(options)
    reading, inputs = file_options(options, stored), []
    for name, files in list_inputs(options.words, options):
        for capture in load_recordings(files, reading).values():
            inputs.append(Input(str(name), capture[:], estimate_arguments(options, stored, capture)))
    runs = {method: run_method(method, inputs, **checkpoints.get(method, {})) for method in options.methods}
    for method, one in runs.items():
        for note in one.notes:
            warn(f"{method}: {note}")
    if not any(one.estimates for one in runs.values()):
        raise OptionError("none of the methods could serve these captures")
    with locked(folder):
        print(write_comparison(folder, runs, inputs))
    print(f"report: {printable(str(folder / 'report.html'))}")
