"""A user's own array, for `array=own`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchcream.errors import OptionError
from torchcream.io.calibrations import load_calibration
from torchcream.io.captures import load_capture
from torchcream.io.positions import read_positions
from torchcream.io.touchstone import is_touchstone, load_touchstone
from torchcream.model.array import ArrayModel
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, subcarrier_frequencies


def own_array(
    file: str | None = None,
    positions_m: Sequence[Any] | str | None = None,
    carrier_hz: float | None = None,
    bandwidth_hz: float = 0.0,
    subcarriers: int = 1,
    speed_mps: float = SPEED_OF_LIGHT_MPS,
) -> ArrayModel:
    """The array of a capture `file`, or one with `positions_m`, a list or a CSV file, and a band."""
    if file is not None and Path(file).suffix.lower() in (".csv", ".tsv", ".txt") and positions_m is None:
        file, positions_m = None, file
    if (file is None) == (positions_m is None):
        raise OptionError("array=own needs either array.file, a capture, or array.positions_m, a list or a CSV file")
    if file is not None:
        if (carrier_hz, bandwidth_hz, subcarriers, speed_mps) != (None, 0, 1, SPEED_OF_LIGHT_MPS):
            raise OptionError("array.file brings its own band and speed; to choose those, give array.positions_m")
        return load_capture(file).model()
    if carrier_hz is None:
        raise OptionError("array.positions_m needs array.carrier_hz")
    if subcarriers == 1 and bandwidth_hz:
        raise OptionError("array.bandwidth_hz needs array.subcarriers, the number of parts that the band is cut into")
    positions = read_positions(positions_m) if isinstance(positions_m, str) else positions_m
    return ArrayModel(positions, subcarrier_frequencies(carrier_hz, bandwidth_hz, subcarriers), None, speed_mps)


def calibrated(model: ArrayModel, path: str | None) -> ArrayModel:
    """The model with the calibration of a file, if one is given."""
    if path is None:
        return model
    positions_m = model.nominal_positions_m
    calibration = load_touchstone(path, positions_m) if is_touchstone(path) else load_calibration(path)
    combiner = None if model.combiner is None else model.combiner.matrix
    return ArrayModel(positions_m, model.frequencies_hz, combiner, float(model.speed_mps), calibration)
