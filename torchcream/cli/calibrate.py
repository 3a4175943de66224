"""`torchcream calibrate`."""

import math
from argparse import Namespace
from typing import Any

import numpy as np

from torchcream._devices import resolve_device
from torchcream._files import refuse_overwriting
from torchcream._text import printable
from torchcream.calibration.calibrate import calibrate
from torchcream.calibration.measured import calibration_from_responses
from torchcream.cli.parser import file_options
from torchcream.errors import OptionError
from torchcream.io.calibrations import read_responses, save_calibration
from torchcream.io.captures import load_capture
from torchcream.io.positions import read_positions
from torchcream.io.touchstone import is_touchstone, load_touchstone, port_count
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture


def run(options: Namespace) -> None:
    refuse_overwriting(options.output, options.words)
    networks = [path for path in options.words if is_touchstone(path)]
    responses = {path: read_responses(path) for path in options.words if path not in networks}
    pairs = [fields for fields in responses.values() if fields and "uncoupled_response" in fields]
    if (networks or pairs) and (options.coupling not in ("auto", "full") or len(options.words) > 1 + len(networks[:1])):
        raise OptionError("a Touchstone file or a pair of responses gives the full matrix by itself; give it alone")
    if networks:
        calibration = load_touchstone(
            networks[0], _positions_m(options, networks[0], list(responses)), options.load_ohm
        )
    elif pairs:
        fields = {name: value for name, value in pairs[0].items() if not name.endswith("_deg")}
        coupled, uncoupled = (fields.pop(name).swapaxes(-1, -2) for name in ("response", "uncoupled_response"))
        calibration = calibration_from_responses(coupled=coupled, uncoupled=uncoupled, **fields)
    else:
        calibration = _fit([_capture(path, fields, options) for path, fields in responses.items()], options)
    save_calibration(options.output, calibration)
    low_hz, high_hz = calibration.band_hz
    print(
        f"model: {calibration.description}; {len(calibration.frequencies_hz)} frequencies, {low_hz:g} to {high_hz:g} Hz"
    )
    print(f"wrote {printable(options.output)}")


def _capture(path: str, responses: dict[str, Any] | None, options: Namespace) -> Capture:
    """A response to one direction is a capture with one snapshot."""
    if responses is None:
        return load_capture(path, **file_options(options))
    return Capture(responses.pop("response").swapaxes(0, 1)[..., None], **responses)


def _fit(captures: list[Capture], options: Namespace) -> Calibration:
    names = ("gain_phase", "position_errors", "sectors", "blind", "sources", "frequency_bins")
    moved = [capture.to(resolve_device(options.device)) for capture in captures]
    fit = calibrate(
        moved, options.coupling, band=options.coefficients, **{name: getattr(options, name) for name in names}
    )
    before_db, after_db = (10 * math.log10(max(share, 1e-30)) for share in (fit.misfit_before, fit.misfit_after))
    where = (
        f"{fit.held_out} held-out capture{'s' * (fit.held_out > 1)}"
        if fit.held_out
        else "the fitted captures (too few to hold any out)"
    )
    print(f"misfit on {where}: {before_db:.1f} dB before, {after_db:.1f} dB after")
    return fit.calibration


def _positions_m(options: Namespace, network: str, captures: list[str]) -> Any:
    if captures:
        return load_capture(captures[0], **file_options(options)).positions_m
    if options.positions_m is not None:
        return read_positions(options.positions_m)
    if options.spacing_m is None:
        raise OptionError(
            "a Touchstone file holds no positions; give --positions, --spacing, or a capture from the array"
        )
    return options.spacing_m * np.arange(port_count(network))
