"""A calibration from an array's S, Y or Z parameters."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchcream._files import PathLike, reading
from torchcream._text import decode
from torchcream.calibration.measured import calibration_from_impedance
from torchcream.errors import FileError
from torchcream.model.calibration import Calibration

_INFORMATION = re.compile(r"^\s*\[begin information\].*?^\s*\[end information\].*?$", re.I | re.S | re.M)
_OPTION_LINE = re.compile(r"^[ \t]*#([^!\n]*)", re.M)


def is_touchstone(path: PathLike) -> bool:
    return re.fullmatch(r"\.([syz]\d+p|ts)", Path(path).suffix.lower()) is not None


def load_touchstone(path: PathLike, positions_m: Any, load_ohm: Any = 50.0) -> Calibration:
    """The coupling of an array whose port n, at `positions_m[n]`, ends in `load_ohm` (complex; one, or (F,))."""
    return calibration_from_impedance(positions_m, *_impedances(path), load_ohm)


def port_count(path: PathLike) -> int:
    return _impedances(path)[1].shape[-1]


def _impedances(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """(F,) Hz and (F, N, N) ohm."""
    try:
        # `skrf.Network` would first try to unpickle the file.
        from skrf.io.touchstone import Touchstone
        from skrf.network import s2z
    except ImportError:
        raise FileError("reading Touchstone files needs the touchstone extra: pip install scikit-rf") from None
    with reading(path, "a Touchstone file") as source:
        text, parameter = _as_plain_matrices("\n".join(decode(source.read_bytes()).splitlines()) + "\n")
        stream = io.StringIO(text)
        stream.name = re.sub(r"\.[yz](\d+p)$", r".s\1", source.name.lower())
        file = Touchstone(stream)
        frequencies_hz, matrices = file.get_sparameter_arrays()
        kept = frequencies_hz > 0
        if not kept.any():
            raise FileError(f"{path} holds no S-parameters")
        if any(mode != "S" for mode in file.port_modes):
            raise FileError(f"{path} holds mixed-mode parameters; export one single-ended port for each element")
        matrices, reference_ohm = matrices[kept], file.z0[kept]
        if parameter == "s":
            return frequencies_hz[kept], s2z(matrices, reference_ohm, s_def=file.s_def or "power")
        impedances = matrices if parameter == "z" else np.linalg.inv(matrices)
        if file.version.startswith("1"):
            # Version 1 stores Z/R and Y·R, and version 2 stores ohms and siemens.
            impedances = impedances * np.sqrt(reference_ohm[:, :, None] * reference_ohm[:, None, :])
        return frequencies_hz[kept], impedances


def _as_plain_matrices(text: str) -> tuple[str, str]:
    """The file as scikit-rf can read it, and whether the matrices that it will return are "s", "y" or "z".

    The format allows an information block, and options in any order, which scikit-rf refuses. It also scales
    version 1 admittances the wrong way, so Y and Z pass through it unconverted, under the name of S.
    """
    text = _INFORMATION.sub("", text)
    line = _OPTION_LINE.search(text)
    if line is None:
        return text, "s"
    words = line[1].lower().split()

    def take(*choices: str) -> str:
        """The option that the line holds, or else the format's default, which is the first."""
        found = next((word for word in words if word in choices), choices[0])
        words[:] = [word for word in words if word != found]
        return found

    unit, form, _ = take("ghz", "mhz", "khz", "hz"), take("ma", "db", "ri"), take("r")
    parameter = take("s", "y", "z", "g", "h")
    passed, returned = ("s", parameter) if parameter in "yz" else (parameter, "s")
    options = f"# {unit} {passed} {form} r {' '.join(words) or 50} "
    return text[: line.start()] + options + text[line.end() :], returned
