"""A calibration from an array's S-parameters."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from torchcream._files import PathLike, reading
from torchcream.calibration.measured import calibration_from_impedance
from torchcream.errors import FileError
from torchcream.model.calibration import Calibration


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
        file = Touchstone(str(source))
        frequencies_hz, scattering = file.get_sparameter_arrays()
        kept = frequencies_hz > 0
        if not kept.any():
            raise FileError(f"{path} holds no S-parameters")
        return frequencies_hz[kept], s2z(scattering, file.z0, s_def=file.s_def or "power")[kept]
