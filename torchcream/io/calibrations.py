"""Calibration files, and files of measured responses."""

from dataclasses import fields as fields_of
from typing import Any

import torch

from torchcream._files import PathLike, require_version
from torchcream._tensors import as_tensor
from torchcream.errors import FileError, OptionError
from torchcream.io.axes import as_complex, as_position_rows, as_vector
from torchcream.io.containers import open_arrays, write_npz
from torchcream.io.kinds import RECORDING_KINDS, kind_of
from torchcream.model.calibration import Calibration, Uncertainty, as_calibration
from torchcream.model.capture import PER_CAPTURE
from torchcream.model.pattern import CUSTOM, Pattern
from torchcream.model.table import CloudTable, KernelTable, Table

FORMAT_VERSION = 3
_OPTIONAL = ("matrix", "sector_coupling", "sector_edges_deg", "position_offsets_m")
_TABLE = ("directions", "weights", "sectors_deg", "elevation_deg")


def save_calibration(path: PathLike, calibration: Calibration) -> None:
    """Write a calibration as an .npz archive of plain arrays. A pattern of your own is code, and is only noted."""
    if (given := as_calibration(calibration)) is None:
        raise OptionError("there is no calibration to save")
    calibration = given
    names = ("positions_m", "frequencies_hz", "band_hz", "speed_mps", "description", *_OPTIONAL)
    arrays = {name: getattr(calibration, name) for name in names}
    if calibration.uncertainty is not None:
        arrays |= {f"uncertainty_{name}": values for name, values in vars(calibration.uncertainty).items()}
    if isinstance(table := calibration.table, CloudTable | KernelTable):
        arrays |= {f"table_{name}": getattr(table, name) for name in (*_TABLE, *table.FIELDS)}
    if isinstance(table, KernelTable):
        arrays["table_centred"] = int(table.centred)
    for name in ("matrix", "sector_coupling", "table_weights", "table_coupling"):
        if arrays.get(name) is not None:
            arrays[name] = torch.view_as_complex(arrays[name])
    if calibration.pattern is not None:
        arrays |= {"pattern": calibration.pattern.name, "pattern_boresights": calibration.pattern.boresights}
    elif calibration.needs_pattern:
        arrays["pattern"] = CUSTOM
    write_npz(path, {"format": "torchcream calibration", "format_version": FORMAT_VERSION} | arrays)


def load_calibration(path: PathLike) -> Calibration:
    """Read a file from `save_calibration` or `torchcream calibrate`."""
    with open_arrays(path) as arrays:
        if "format" not in arrays or str(arrays.raw("format")) != "torchcream calibration":
            raise FileError(f"{path} is not a torchcream calibration; make one with torchcream calibrate")
        require_version(path, int(arrays.scalar("format_version")), FORMAT_VERSION)
        low_hz, high_hz = arrays["band_hz"].tolist()
        uncertainty = None
        if "uncertainty_variances" in arrays:
            stored = [part.name for part in fields_of(Uncertainty) if f"uncertainty_{part.name}" in arrays]
            names = dict.fromkeys(["coordinates", *stored])
            uncertainty = Uncertainty(**{name: as_tensor(arrays[f"uncertainty_{name}"]) for name in names})
        table: Table | None = None
        if "table_weights" in arrays:
            kind = KernelTable if "table_width_rad" in arrays else CloudTable
            read: Any = arrays.scalar if kind is KernelTable else arrays.__getitem__
            parts: dict[str, Any] = {name: arrays[f"table_{name}"] for name in _TABLE}
            table = kind(**parts, **{name: read(f"table_{name}") for name in kind.FIELDS})
        gain = str(arrays.raw("pattern")) if "pattern" in arrays else None
        boresights = arrays["pattern_boresights"] if "pattern_boresights" in arrays else None  # noqa: SIM401
        return Calibration(
            arrays["positions_m"],
            arrays["frequencies_hz"],
            **{name: arrays[name] for name in _OPTIONAL if name in arrays},
            band_hz=(low_hz, high_hz),
            speed_mps=arrays.scalar("speed_mps"),
            description=str(arrays.raw("description")),
            uncertainty=uncertainty,
            table=table,
            pattern=None if gain is None or gain == CUSTOM else Pattern(gain, boresights),
            needs_pattern=gain == CUSTOM,
        )


def read_responses(path: PathLike, raw: str | None) -> dict[str, Any] | None:
    """The arrays of a file that holds an (M, D, N) `response` to D directions instead of snapshots; else None."""
    if kind_of(path, raw) in RECORDING_KINDS:
        return None
    with open_arrays(path) as arrays:
        if "response" not in arrays or "snapshots" in arrays:
            return None
        fields: dict[str, Any] = {
            "frequencies_hz": as_vector(arrays["frequencies_hz"]),
            "positions_m": as_position_rows(arrays["positions_m"]),
        }
        fields |= {
            name: as_complex(name, arrays[name]) for name in ("response", "uncoupled_response") if name in arrays
        }
        fields |= {name: arrays[name].reshape(-1, 1) for name in PER_CAPTURE[1:] if name in arrays}
        if fields["response"].ndim != 3:
            raise FileError(f"{path}: response must have shape (M, D, N), not {fields['response'].shape}")
        return fields | ({"speed_mps": arrays.scalar("speed_mps")} if "speed_mps" in arrays else {})
