"""`torchcream compare`."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchcream._text import printable
from torchcream.cli.inputs import load_inputs
from torchcream.errors import OptionError, warn
from torchcream.experiments.comparison import Input, run_method, write_comparison
from torchcream.experiments.locks import locked
from torchcream.experiments.results import result_files
from torchcream.io.calibrations import load_calibration
from torchcream.io.touchstone import is_touchstone, load_touchstone
from torchcream.methods import METHODS
from torchcream.model.capture import Capture


def run(options: Namespace) -> None:
    folder = Path(options.output or time.strftime("outputs/%Y-%m-%d_%H-%M-%S"))
    if result_files(folder):
        raise OptionError(f"{folder} holds a sweep, whose report this would replace; choose another folder")
    if options.checkpoint and not any(map(_has_network, options.methods)):
        raise OptionError("--checkpoint needs a learned method among --methods")
    loaded = load_inputs(options.words, options)
    inputs = [Input.of(str(name), capture, _arguments(capture, options)) for name, capture in loaded]
    runs = {method: run_method(method, inputs) for method in options.methods}
    for method, one in runs.items():
        for note in one.notes:
            warn(f"{method}: {note}")
    if not any(one.estimates for one in runs.values()):
        raise OptionError("none of the methods could serve these captures")
    with locked(folder):
        print(write_comparison(folder, runs, inputs))
    print(f"report: {printable(str(folder / 'report.html'))}")


def _arguments(capture: Capture, options: Namespace) -> dict[str, dict[str, Any]]:
    """For each method, the arguments of `estimate` whose flags were given."""
    calibration = options.calibration
    if calibration is not None and is_touchstone(calibration):
        calibration = load_touchstone(calibration, capture.positions_m, options.load_ohm)
    elif calibration is not None:
        calibration = load_calibration(calibration)
    shared = {
        "sources": options.sources,
        "calibration": calibration,
        "device": options.device,
        "field_of_view_deg": options.field_of_view and tuple(options.field_of_view),
        "elevation_deg": options.elevation and tuple(options.elevation),
    }
    arguments = {}
    for method in options.methods:
        own = shared | {"method": method, "checkpoint": options.checkpoint if _has_network(method) else None}
        arguments[method] = {name: value for name, value in own.items() if value is not None}
    return arguments


def _has_network(method: str) -> bool:
    return method in METHODS and METHODS[method].target.startswith("learned.")
