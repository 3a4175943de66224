"""One call from references, or their files, to a calibration."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcream._files import PathLike
from torchcream.calibration import calibrate as fitting
from torchcream.io.captures import captures_in, is_one_channel, load_capture
from torchcream.model.capture import Capture
from torchcream.model.parts import OwnKind


def calibrate(
    captures: Capture | PathLike | Sequence[Capture | PathLike],
    coupling: str = "auto",
    *,
    gain_phase: bool = False,
    position_errors: bool = False,
    band: int | None = None,
    sectors: int = 1,
    blind: bool = False,
    sources: int | None = None,
    frequency_bins: int | None = None,
    pattern: str | Callable[..., Tensor] | None = None,
    terms: Sequence[OwnKind] = (),
) -> fitting.Calibrated:
    """Solve a `CalibrationFit`, whose arguments these are, or make a `table` of the measured responses.

    `captures` may also be files that `load_capture` reads without options, or a folder of them. `auto` tries each model
    that the captures determine, and the table too. The result holds the `calibration`, the errors of held-out
    directions `error_before_deg` and `error_after_deg`, the unexplained shares `misfit_before` and `misfit_after`, and
    the number of captures that were `held_out` to measure those.
    """
    arguments = locals() | {"captures": _loaded(captures)}
    return fitting.calibrate(**arguments)


def _loaded(given: Any) -> list[Capture]:
    """Recordings of one channel each make one capture."""
    if isinstance(given, list | tuple | Iterator):
        listed = list(given)
        if len(listed) > 1 and all(isinstance(one, str | os.PathLike) and is_one_channel(Path(one)) for one in listed):
            return [load_capture(listed)]
        return [capture for one in listed for capture in _loaded(one)]
    if not isinstance(given, str | os.PathLike):
        return [given]
    return _loaded(captures_in(given)) if Path(given).is_dir() else [load_capture(given)]
