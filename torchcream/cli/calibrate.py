"""`torchcream calibrate`."""

import math
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcream._devices import resolve_device
from torchcream._files import refuse_overwriting
from torchcream._text import band_text, counted, printable
from torchcream.calibration.calibrate import Calibrated, calibrate
from torchcream.calibration.measured import calibration_from_responses
from torchcream.cli.inputs import Inputs, about, file_options, list_inputs, pattern_of
from torchcream.errors import CalibrationError, OptionError, warn
from torchcream.io.backups import replacing
from torchcream.io.calibrations import read_responses, save_calibration
from torchcream.io.captures import read_parts
from torchcream.io.kinds import warn_of_shell_order
from torchcream.io.parts import Part, spacing_in_metres
from torchcream.io.positions import read_positions
from torchcream.io.touchstone import is_touchstone, load_touchstone, port_count
from torchcream.model.capture import Capture
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS


def run(options: Namespace) -> None:
    inputs = list_inputs(options.words, options)
    paths = [file for _, files in inputs for file in files]
    refuse_overwriting(options.output, paths)
    networks = [name for name, _ in inputs if is_touchstone(name)]
    inputs = [(name, files) for name, files in inputs if name not in networks]
    responses = {name: read_responses(files[0], options.raw) for name, files in inputs}
    pairs = [fields for fields in responses.values() if fields and "uncoupled_response" in fields]
    is_fitted = options.coupling not in ("auto", "full") or options.azimuth or options.elevation or options.range
    if (networks or pairs) and (is_fitted or len(networks) > 1 or len(inputs) > 1):
        raise OptionError("a Touchstone file or a pair of responses gives the full matrix by itself; give it alone")
    pattern, measured_hz, references_deg = pattern_of(options), None, None
    if networks:
        calibration = load_touchstone(networks[0], _positions_m(networks[0], inputs, options), options.load_ohm)
    elif pairs:
        fields = {name: value for name, value in pairs[0].items() if not name.endswith("_deg")}
        coupled, uncoupled = (fields.pop(name).swapaxes(-1, -2) for name in ("response", "uncoupled_response"))
        calibration = calibration_from_responses(coupled=coupled, uncoupled=uncoupled, **fields)
    else:
        if options.azimuth and len(inputs) > 1:
            warn_of_shell_order([name for name, _ in inputs], "take the angles of --azimuth")
        fit = _fit(_references(inputs, responses, options), options)
        calibration, measured_hz, references_deg = fit.calibration, fit.measured_hz, fit.references_deg
    if networks or pairs:
        calibration.pattern = pattern
    with replacing(options.output, "calibrate") as temporary:
        save_calibration(temporary, calibration)
    measured, served = band_text(*(measured_hz or calibration.band_hz)), band_text(*calibration.band_hz)
    print(f"model: {calibration.description}; measured at {measured}")
    if served != measured:
        print(f"beyond that it is extrapolated, and serves {served}")
    if calibration.table is not None and calibration.table.coverage:
        print(f"the table covers {calibration.table.extra_repr()}; other directions will not be searched")
    print(f"wrote {printable(options.output)}", flush=True)
    if options.plot:
        from torchcream.experiments.calibration_plot import plot_calibration

        refuse_overwriting(options.plot, [*paths, options.output])
        plot_calibration(calibration, options.plot, measured_hz, references_deg)


def _references(inputs: Inputs, responses: dict[Path, dict[str, Any] | None], options: Namespace) -> list[Capture]:
    """The usable captures of every input, with the directions that the flags give them."""
    reading = file_options(options)
    files: list[list[Part]] = []
    for name, paths in inputs:
        if fields := responses.get(name):
            # A response to one direction is a capture with one snapshot.
            files.append([Part(Capture(fields.pop("response").swapaxes(0, 1)[..., None], **fields))])
        else:
            files.append(list(read_parts(paths, reading)))
    # Recordings of different lengths can get different frames. With the shortest, they share their subcarriers.
    if len(frames := {parts[0].transform.frame for parts in files if parts[0].transform}) > 1:
        reading = replace(reading, frame=min(frames))
        files = [
            list(read_parts(paths, reading)) if parts[0].transform else parts
            for (_, paths), parts in zip(inputs, files, strict=True)
        ]
    if options.elevation and not options.azimuth:
        raise OptionError("--elevation needs --azimuth")
    counts = [sum(part.count for part in parts) for parts in files]
    azimuths, elevations = _labels("azimuth", options.azimuth, counts), _labels("elevation", options.elevation, counts)
    ranges_m = _labels("range", options.range, counts)
    captures, first = [], 0
    for (name, _), parts in zip(inputs, files, strict=True):
        first_of_file = first
        for part in parts:
            for index, reason in part.unusable.items():
                warn(about(name, f"capture {first - first_of_file + index} {reason}, and is skipped"))
            if part.usable:
                capture, rows = part.usable_batch(), [first + index for index in part.usable]
                if azimuths is not None:
                    elevation_deg = None if elevations is None else elevations[rows]
                    capture = replace(capture, azimuth_deg=azimuths[rows], elevation_deg=elevation_deg)
                if ranges_m is not None:
                    if capture.azimuth_deg is None:
                        raise OptionError("--range needs known directions; give --azimuth")
                    capture = replace(capture, range_m=ranges_m[rows].expand_as(capture.azimuth_deg))
                captures.append(capture)
            first += part.count
    return captures


def _labels(flag: str, given: list[list[float]] | None, counts: list[int]) -> torch.Tensor | None:
    """(captures, 1) values from one for each capture, or one for each of the files that hold `counts` captures."""
    if given is None:
        return None
    angles = torch.tensor([angle for listed in given for angle in listed], dtype=torch.float64)[:, None]
    if len(angles) == sum(counts):
        return angles
    if len(angles) == len(counts) or (len(angles) == 1 and flag != "azimuth"):
        return angles.expand(len(counts), 1).repeat_interleave(torch.tensor(counts), 0)
    noun = "distance" if flag == "range" else "angle"
    raise OptionError(
        f"--{flag} lists {counted(len(angles), noun)} for {counted(sum(counts), 'capture')} in "
        f"{counted(len(counts), 'file')}; give one for each capture, or one for each file"
    )


def _fit(captures: list[Capture], options: Namespace) -> Calibrated:
    names = ("gain_phase", "position_errors", "sectors", "blind", "sources", "frequency_bins")
    moved = [capture.to(resolve_device(options.device)) for capture in captures]
    fit = calibrate(
        moved,
        options.coupling,
        band=options.coefficients,
        pattern=pattern_of(options),
        **{name: getattr(options, name) for name in names},
    )
    if fit.calibration.description == "none" and options.coupling != "none":
        labelled = not options.blind and all(capture.azimuth_deg is not None for capture in captures)
        remedy = (
            "either the array needs none, or it needs more references, "
            "or the directions, the channels' order or the phase sign are wrong"
            if labelled
            else "give the captures' known directions with --azimuth"
        )
        raise CalibrationError(
            f"no calibration explains the captures better than none, so nothing is written; {remedy}"
        )
    before_db, after_db = (10 * math.log10(max(share, 1e-30)) for share in (fit.misfit_before, fit.misfit_after))
    where = (
        counted(fit.held_out, "held-out capture")
        if fit.held_out
        else "the fitted captures (too few directions to hold any out)"
    )
    print(f"unexplained share on {where}: {before_db:.1f} dB before, {after_db:.1f} dB after")
    if not math.isnan(fit.error_after_deg):
        print(f"RMS error of held-out directions: {fit.error_before_deg:.3g}° before, {fit.error_after_deg:.3g}° after")
    return fit


def _positions_m(network: Path, inputs: Inputs, options: Namespace) -> Any:
    reading = file_options(options)
    if inputs:
        return next(read_parts(inputs[0][1], reading)).capture.positions_m
    if reading.positions_m is not None:
        return read_positions(reading.positions_m)
    if not reading.has_spacing:
        raise OptionError(
            "a Touchstone file holds no positions; give --positions, --spacing, or a capture from the array"
        )
    return spacing_in_metres(reading, reading.carrier_hz, SPEED_OF_LIGHT_MPS) * np.arange(port_count(network))
