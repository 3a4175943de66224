"""A calibration from an array's S, Y, Z, H or G parameters."""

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
_OPTION_LINE = re.compile(r"^[ \t]*#(.*)", re.M)
_TRIANGLE = re.compile(r"^[ \t]*\[matrix format\]\s*(lower|upper).*$", re.I | re.M)
_TWO_PORT_ORDER = re.compile(r"^[ \t]*\[two-port data order\].*$", re.I | re.M)
# HFSS gives each frequency's complex references after its data, in a comment of numbers that may run over lines.
_NUMBERS = r"(?:[ \t]*[-+.\d][-+.\de]*+)++[ \t]*\n"
_PORT_IMPEDANCES = re.compile(rf"^[ \t]*! port impedance({_NUMBERS}(?:[ \t]*!{_NUMBERS})*)", re.I | re.M)
_WAVES = re.compile(r"S-parameter uses the (power|pseudo|traveling) definition")


def is_touchstone(path: PathLike) -> bool:
    return re.fullmatch(r"\.([syzhg]\d+p|ts)", Path(path).suffix.lower()) is not None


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
        from skrf.network import h2z, s2z
    except ImportError:
        raise FileError("reading Touchstone files needs the touchstone extra: pip install scikit-rf") from None
    with reading(path, "a Touchstone file") as source:
        text = "\n".join(decode(source.read_bytes()).splitlines()) + "\n"
        plain, parameter = _as_plain_matrices(text)
        stream = io.StringIO(plain)
        stream.name = source.name.lower()
        file = Touchstone(stream)
        frequencies_hz, matrices = file.get_sparameter_arrays()
        kept = frequencies_hz > 0
        if not kept.any():
            raise FileError(f"{path} holds no S-parameters")
        if len(kept) < (file.frequency_nb or 0):
            raise FileError(f"{path} is truncated: it holds {len(kept)} of its {file.frequency_nb} frequencies")
        if any(mode != "S" for mode in file.port_modes):
            raise FileError(f"{path} holds mixed-mode parameters; export one single-ended port for each element")
        if parameter in "hg" and file.rank != 2:
            raise FileError(f"{path} holds {parameter.upper()} parameters, which only two ports can have")
        solver_ohm, waves = _solver_references(path, text, matrices.shape), _WAVES.search(text)
        matrices, reference_ohm = matrices[kept], (file.z0 if solver_ohm is None else solver_ohm)[kept]
        if parameter == "s":
            definition: Any = "power" if solver_ohm is None else waves[1] if waves else "traveling"
            return frequencies_hz[kept], s2z(matrices, reference_ohm, s_def=definition)
        # Y is the inverse of Z, and G that of H.
        matrices = np.linalg.inv(matrices) if parameter in "yg" else matrices
        impedances = h2z(matrices) if parameter in "hg" else matrices
        if file.version.startswith("1"):
            # Version 1 stores the parameters of the network Z/R, and version 2 those of Z itself.
            impedances = impedances * np.sqrt(reference_ohm[:, :, None] * reference_ohm[:, None, :])
        return frequencies_hz[kept], impedances


def _solver_references(path: PathLike, text: str, shape: tuple[int, ...]) -> np.ndarray | None:
    """(F, N) ohm, if comments among the data give them as pairs, for each port or as a matrix."""
    count, ports = shape[:2]
    data = re.split(r"(?m)^[ \t]*[+.\d]", text, maxsplit=1)[-1]
    blocks = [found.replace("!", " ").split() for found in _PORT_IMPEDANCES.findall(data)]
    rows = [np.array(block, float).view(complex) for block in blocks if len(block) in (2 * ports, 2 * ports**2)]
    if rows and len(rows) != count:
        raise FileError(f"{path} gives port impedances for {len(rows)} of its {count} frequencies")
    return np.array([row if len(row) == ports else row[:: ports + 1] for row in rows]) if rows else None


def _as_plain_matrices(text: str) -> tuple[str, str]:
    """The file as scikit-rf can read it, and the letter of its parameters.

    The format allows an information block, any comment, and options in any order, which scikit-rf may refuse. It
    scales Y, H and G of version 1 wrongly, so all parameters pass through it unconverted, under the name of S.
    """
    text = _INFORMATION.sub("", re.sub("!.*", "", text))
    if _TRIANGLE.search(text):
        # A symmetric matrix has no order, and in the other one scikit-rf mirrors the triangle that it has not filled.
        text = _TRIANGLE.sub(r"\g<0>\n[Two-Port Data Order] 12_21", _TWO_PORT_ORDER.sub("", text))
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
    options = f"# {unit} s {form} r {' '.join(words) or 50} "
    return text[: line.start()] + options + text[line.end() :], parameter
