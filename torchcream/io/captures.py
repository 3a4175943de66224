"""Reading and writing captures."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchcream._files import PathLike, require_version, writing
from torchcream._tensors import as_tensor
from torchcream.errors import CaptureError, FileError, OptionError, require_choice
from torchcream.io import recordings
from torchcream.io.axes import arrange, as_complex, as_directions, as_position_rows, as_vector
from torchcream.io.containers import Arrays, as_numpy, kind_of, open_arrays, write_npz
from torchcream.io.positions import read_positions
from torchcream.model.capture import Capture
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, subcarrier_frequencies

FORMAT_VERSION = 1
_ARRAYS = ("snapshots", "covariances", "frequencies_hz", "positions_m", "combiner", "azimuth_deg", "elevation_deg")
_SCALARS = ("speed_mps", "snapshot_count")


def load_capture(
    path: PathLike,
    *,
    variables: Mapping[str, str] | None = None,
    axes: str | None = None,
    positions_m: Any = None,
    spacing_m: float | None = None,
    carrier_hz: float | None = None,
    bandwidth_hz: float | None = None,
    speed_mps: float | None = None,
    conjugate: bool = False,
    snapshot_count: int | None = None,
    band_hz: tuple[float, float] | None = None,
    frame: int | None = None,
) -> Capture:
    """Read .npz, .npy, MATLAB .mat, HDF5, WAV or SigMF. The options supply or override what the file holds.

    Args:
        variables: the file's names for ours, such as `{"snapshots": "Y"}`.
        axes: the order of the data's axes, such as `"PTM"`, if their sizes do not tell.
        positions_m: (N,) or (N, 3), or a CSV file of them.
        spacing_m: the pitch of a line along y.
        carrier_hz, bandwidth_hz: the band's centre, and the width that the subcarriers divide evenly.
        speed_mps: default: light, or 343 for WAV.
        conjugate: the data use the opposite phase sign.
        snapshot_count: how many snapshots lie behind covariances.
        band_hz: keep only the subcarriers between these frequencies.
        frame: samples in each frame of a recording's short-time Fourier transform.
    """
    numbers = {"spacing_m": spacing_m, "carrier_hz": carrier_hz, "bandwidth_hz": bandwidth_hz, "speed_mps": speed_mps}
    for name, number in numbers.items():
        if number is not None and not 0 < number < math.inf:
            raise OptionError(f"{name} must be positive and finite, not {number}")
    if positions_m is not None and spacing_m is not None:
        raise OptionError("give --positions or --spacing, not both")
    if isinstance(positions_m, str | os.PathLike):
        positions_m = read_positions(positions_m)
    kind = kind_of(path)
    if kind in ("WAV", "SigMF"):
        _refuse(kind, variable=variables, axes=axes, bandwidth=bandwidth_hz, snapshot_count=snapshot_count)
        fields = _from_recording(path, kind, carrier_hz, band_hz, frame)
    else:
        _refuse(kind, frame=frame)
        with open_arrays(path) as arrays:
            fields = _named(arrays, variables or {}, snapshot_count is not None)
            kind = arrays.kind
    given = {"positions_m": positions_m, "speed_mps": speed_mps, "snapshot_count": snapshot_count}
    fields |= {name: value for name, value in given.items() if value is not None}
    if spacing_m is not None:
        fields.pop("positions_m", None)
    elif "positions_m" not in fields:
        raise CaptureError(f"{path} has no positions_m; give --spacing, --positions or --variable positions_m=NAME")
    if bandwidth_hz is not None and carrier_hz is None and "frequencies_hz" in fields:
        carrier_hz = _centre(fields["frequencies_hz"])
    if bandwidth_hz is not None:
        fields.pop("frequencies_hz", None)
    if "frequencies_hz" not in fields and carrier_hz is None:
        raise CaptureError(
            f"{path} has no frequencies_hz; give --carrier and --bandwidth, or --variable frequencies_hz=NAME"
        )

    name = "snapshots" if "snapshots" in fields else "covariances"
    data = _arranged(name, fields, axes, kind.startswith("MATLAB"))
    if spacing_m is not None:
        fields["positions_m"] = spacing_m * np.arange(
            len(fields["combiner"]) if "combiner" in fields else data.shape[-2]
        )
    if kind not in ("WAV", "SigMF"):
        fields["frequencies_hz"] = _frequencies(fields.get("frequencies_hz"), carrier_hz, bandwidth_hz, data.shape[-3])
        if band_hz is not None and fields["frequencies_hz"].shape == data.shape[-3:-2]:
            kept = (fields["frequencies_hz"] >= band_hz[0]) & (fields["frequencies_hz"] <= band_hz[1])
            if not kept.any():
                raise OptionError(f"the band {band_hz[0]:g} to {band_hz[1]:g} Hz holds none of the subcarriers")
            data, fields["frequencies_hz"] = data[..., kept, :, :], fields["frequencies_hz"][kept]
    if conjugate:
        data = data.conj()
        if "combiner" in fields:
            fields["combiner"] = fields["combiner"].conj()
    if name == "snapshots":
        return Capture(as_tensor(data), **fields)
    if "snapshot_count" not in fields:
        raise CaptureError(f"{path} holds covariances but no snapshot_count; give --snapshot-count")
    return Capture.from_covariances(data, fields.pop("snapshot_count"), **fields)


def save_capture(path: PathLike, capture: Capture) -> None:
    """Write a capture as .npz, or as MATLAB v5 if the name ends in .mat."""
    arrays = vars(capture) | {"format_version": FORMAT_VERSION}
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".h5", ".hdf5", ".wav") or suffix.startswith(".sigmf"):
        raise OptionError(f"captures are written as .npz or .mat, not {suffix}")
    if suffix != ".mat":
        return write_npz(path, arrays)
    from scipy.io import savemat

    if capture.snapshots.nbytes >= 2**31:
        raise OptionError("a MATLAB v5 file holds at most 2 GiB; write .npz")
    with writing(path) as temporary:
        savemat(temporary, as_numpy(arrays), appendmat=False)


def _refuse(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value:
            raise OptionError(f"--{name.replace('_', '-')} does not apply to a {kind} file")


def _from_recording(
    path: PathLike, kind: str, carrier_hz: float | None, band_hz: tuple[float, float] | None, frame: int | None
) -> dict[str, Any]:
    recording = recordings.read_wav(path) if kind == "WAV" else recordings.read_sigmf(path)
    carrier_hz = carrier_hz or recording.carrier_hz
    if not carrier_hz and np.iscomplexobj(recording.samples):
        raise CaptureError(f"{path} has no core:frequency; give --carrier")
    snapshots, frequencies_hz = recordings.split_into_subcarriers(recording, carrier_hz or 0, band_hz, frame)
    speed_mps = recordings.SPEED_OF_SOUND_MPS if kind == "WAV" and not carrier_hz else SPEED_OF_LIGHT_MPS
    return {"snapshots": snapshots, "frequencies_hz": frequencies_hz, "speed_mps": speed_mps}


def _named(arrays: Arrays, variables: Mapping[str, str], counted: bool) -> dict[str, Any]:
    """The file's arrays under our names."""
    for name in variables:
        require_choice("variable", name, _ARRAYS + _SCALARS)
    if "format_version" in arrays:
        require_version(arrays.path, int(arrays.scalar("format_version")), FORMAT_VERSION)
    names = {name: name for name in _ARRAYS + _SCALARS if name in arrays} | dict(variables)
    if arrays.kind == "npy" and counted:
        names = {"covariances": "snapshots"}
    if "snapshots" not in names and "covariances" not in names:
        raise FileError(
            f"{arrays.path} has no snapshots array; it holds {arrays.names()}. Name it with --variable snapshots=NAME"
        )
    names.pop("snapshots" if "covariances" in variables or "snapshots" not in names else "covariances", None)
    fields: dict[str, Any] = {
        ours: arrays.scalar(its) if ours in _SCALARS else arrays[its] for ours, its in names.items()
    }
    # MATLAB marks what is absent with [].
    fields = {k: v for k, v in fields.items() if np.size(v) or k not in ("combiner", "azimuth_deg", "elevation_deg")}
    if fields.get("snapshot_count", 0.5).is_integer():
        fields["snapshot_count"] = int(fields["snapshot_count"])
    for name, shaped in (("frequencies_hz", as_vector), ("positions_m", as_position_rows)):
        if name in fields:
            fields[name] = shaped(fields[name])
    if fields.get("combiner", np.zeros(0)).ndim == 3:
        fields["combiner"] = as_complex("combiner", fields["combiner"])
    # Our own files are in our order, even where MATLAB's would fit too.
    if "format_version" in arrays:
        arrays.kind = "npz"
    return fields


def _arranged(name: str, fields: dict[str, Any], axes: str | None, matlab: bool) -> np.ndarray:
    """Take the data out of `fields`, in a capture's order, and shape the known directions to match."""
    subcarriers = fields["frequencies_hz"].size if "frequencies_hz" in fields else None
    channels = len(fields["positions_m"]) if "positions_m" in fields else None
    if "combiner" in fields:
        if fields["combiner"].ndim != 2:
            raise CaptureError(f"combiner must have shape (N, P), not {fields['combiner'].shape}")
        channels = fields["combiner"].shape[1]
    data = arrange(name, as_complex(name, fields.pop(name)), axes, subcarriers, channels, matlab)
    for angle in ("azimuth_deg", "elevation_deg"):
        if angle in fields:
            fields[angle] = as_directions(fields[angle], data.shape[:-3])
    return data


def _frequencies(
    own_hz: np.ndarray | None, carrier_hz: float | None, bandwidth_hz: float | None, count: int
) -> np.ndarray:
    if own_hz is not None:
        # Frequencies that reach down to zero are offsets from the carrier; others are moved to it.
        return own_hz if carrier_hz is None else carrier_hz + own_hz - (0 if own_hz.min() <= 0 else _centre(own_hz))
    if carrier_hz is None or (bandwidth_hz is None and count > 1):
        raise CaptureError(f"the data have {count} subcarriers, so --carrier needs --bandwidth too")
    return subcarrier_frequencies(carrier_hz, bandwidth_hz or 0, count).numpy()


def _centre(frequencies_hz: np.ndarray) -> float:
    return (float(frequencies_hz.real.min()) + float(frequencies_hz.real.max())) / 2
