"""A user's own array, for `array=own`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchcream.errors import OptionError, TorchcreamError
from torchcream.experiments.config import build
from torchcream.io.calibrations import load_calibration
from torchcream.io.captures import load_capture
from torchcream.io.positions import read_positions
from torchcream.io.touchstone import is_touchstone, load_touchstone
from torchcream.model.array import ArrayModel
from torchcream.model.capture import Capture
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, subcarrier_frequencies
from torchcream.model.pairs import require_few_elements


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
        return capture_of(file, "array.file", ", or give array.positions_m and array.carrier_hz instead").model()
    numbers = {"carrier_hz": carrier_hz or 0, "bandwidth_hz": bandwidth_hz, "speed_mps": speed_mps}
    for key, value in numbers.items():
        if not isinstance(value, int | float):
            raise OptionError(f"array.{key} must be a plain number, not {value!r}")
    if carrier_hz is None:
        raise OptionError("array.positions_m needs array.carrier_hz")
    if subcarriers == 1 and bandwidth_hz:
        raise OptionError("array.bandwidth_hz needs array.subcarriers, the number of parts that the band is cut into")
    positions = read_positions(positions_m) if isinstance(positions_m, str) else positions_m
    return ArrayModel(positions, subcarrier_frequencies(carrier_hz, bandwidth_hz, subcarriers), None, speed_mps)


def array_of(node: DictConfig, command: str) -> ArrayModel:
    """A config's array. Its trials take time and memory that grow with the square of even a line's elements."""
    if isinstance(elements := node.get("elements"), int):
        require_few_elements(elements, command)
    model = build(node)
    require_few_elements(model.elements, command)
    return model


def capture_of(file: str, key: str, other_remedy: str = "") -> Capture:
    """The capture that a config's `key` names. The reader's remedies are flags, which a config does not have."""
    try:
        return load_capture(file)
    except TorchcreamError as error:
        if " --" not in str(error):
            raise
        cause = re.sub(r"[;.] [^;.]* --.*", "", str(error))
        raise type(error)(
            f"{cause}. {key} needs a capture that describes itself: convert this one with load_capture and "
            f"save_capture in Python{other_remedy}"
        ) from None


def calibrated(model: ArrayModel, path: str | None) -> ArrayModel:
    """The model with the calibration of a file, if one is given."""
    if path is None:
        return model
    positions_m = model.nominal_positions_m
    calibration = load_touchstone(path, positions_m) if is_touchstone(path) else load_calibration(path)
    combiner = None if model.combiner is None else model.combiner.matrix
    return ArrayModel(positions_m, model.frequencies_hz, combiner, float(model.speed_mps), calibration)
