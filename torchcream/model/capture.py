"""A capture: snapshots, and the array that took them."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchcream._tensors import as_tensor
from torchcream.errors import CaptureError, require_count
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration
from torchcream.model.combiner import as_combiner
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, as_frequencies, as_positions, real_tensor


@dataclass(frozen=True, eq=False)
class Capture:
    """One capture, or a batch from the same array. Fields take NumPy arrays too, and are checked.

    Attributes:
        snapshots: (..., M, P, T) complex, after the combiner.
        frequencies_hz: (M,).
        positions_m: (N, 3); (N,) means along y.
        combiner: (N, P) complex W.
        speed_mps: speed of the wave.
        azimuth_deg, elevation_deg: (..., K) known directions, for calibrating and scoring only.
        snapshot_count: how many snapshots the data stand for, if not T; see `from_covariances`.
    """

    snapshots: Tensor = field(repr=False)
    frequencies_hz: Tensor = field(repr=False)
    positions_m: Tensor = field(repr=False)
    combiner: Tensor | None = field(default=None, repr=False)
    speed_mps: float = SPEED_OF_LIGHT_MPS
    azimuth_deg: Tensor | None = None
    elevation_deg: Tensor | None = None
    snapshot_count: int | None = None

    def __post_init__(self) -> None:
        snapshots = _complex("snapshots", self.snapshots)
        device = snapshots.device
        positions_m = as_positions(self.positions_m).to(device)
        checked = {
            "snapshots": snapshots,
            "frequencies_hz": as_frequencies(self.frequencies_hz).to(device),
            "positions_m": positions_m,
            "combiner": None if self.combiner is None else as_combiner(self.combiner, len(positions_m)).to(device),
            "speed_mps": float(self.speed_mps),
            "azimuth_deg": _directions("azimuth_deg", self.azimuth_deg, snapshots, 360),
            "elevation_deg": _directions("elevation_deg", self.elevation_deg, snapshots, 90),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        check_snapshots(snapshots, self.model())
        azimuth, elevation = self.azimuth_deg, self.elevation_deg
        if elevation is not None and (azimuth is None or azimuth.shape != elevation.shape):
            raise CaptureError("sizes disagree: elevation_deg needs an azimuth_deg of the same shape")
        if self.snapshot_count is not None:
            require_count("snapshot_count", self.snapshot_count, snapshots.shape[-1])

    @classmethod
    def from_covariances(cls, covariances: Any, snapshot_count: int, *args: Any, **fields: Any) -> Self:
        """A capture from (..., M, P, P) covariances Y·Yᴴ/T, held as a factor with the same covariance."""
        require_count("snapshot_count", snapshot_count)
        given = _complex("covariances", covariances)
        matrices = given.to(torch.complex128)
        if matrices.shape[-1] != matrices.shape[-2]:
            raise CaptureError(f"covariances must have shape (..., M, P, P), not {tuple(matrices.shape)}")
        size = matrices.abs().amax((-2, -1))
        values, vectors = torch.linalg.eigh(matrices)
        if ((matrices - matrices.mH).abs().amax((-2, -1)) > 1e-4 * size).any() or (values[..., 0] < -1e-3 * size).any():
            raise CaptureError("covariances must be Hermitian and positive semidefinite")
        factor = vectors * (snapshot_count * values.clamp(min=0)).sqrt()[..., None, :]
        fields["snapshot_count"] = snapshot_count
        return cls(factor[..., -snapshot_count:].to(given.dtype), *args, **fields)

    def model(self, calibration: Calibration | None = None) -> ArrayModel:
        """The array model, on the snapshots' device."""
        # A copy, so that moving the model leaves the caller's calibration where it is.
        calibration = copy.deepcopy(calibration)
        return ArrayModel(self.positions_m, self.frequencies_hz, self.combiner, self.speed_mps, calibration)

    def to(self, device: torch.device | str) -> Self:
        """The same capture on another device."""
        return replace(self, snapshots=self.snapshots.to(device))


def check_snapshots(snapshots: Tensor, model: ArrayModel) -> None:
    """Refuse snapshots whose shape is not the model's."""
    if snapshots.ndim < 3 or not snapshots.is_complex() or snapshots.numel() == 0:
        raise CaptureError(
            f"snapshots must be complex with shape (..., M, P, T), not {snapshots.dtype} {tuple(snapshots.shape)}"
        )
    subcarriers, outputs = snapshots.shape[-3:-1]
    if subcarriers != model.subcarriers:
        raise CaptureError(
            f"sizes disagree: snapshots has {subcarriers} subcarriers, and frequencies_hz has {model.subcarriers}"
        )
    if outputs != model.outputs:
        name = "positions_m" if model.combiner is None else "combiner"
        raise CaptureError(f"sizes disagree: snapshots has {outputs} channels, and {name} has {model.outputs}")


def _complex(name: str, values: Any) -> Tensor:
    tensor = as_tensor(values)
    if not tensor.is_complex():
        raise CaptureError(f"{name} must be complex: real values hold no phase")
    if tensor.ndim < 3 or tensor.numel() == 0:
        raise CaptureError(f"{name} must have shape (M, P, T) or (B, M, P, T), none empty, not {tuple(tensor.shape)}")
    # The sum is one quick pass; it can overflow, so the exact test has the last word.
    if not tensor.detach().sum().isfinite() and not tensor.isfinite().all():
        first = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        raise CaptureError(f"{name} holds values that are not finite (NaN or infinity), first at index {first}")
    return tensor


def _directions(name: str, values: Any, snapshots: Tensor, limit_deg: float) -> Tensor | None:
    if values is None:
        return None
    angles = torch.atleast_1d(real_tensor(name, values)).to(snapshots.device)
    batch = snapshots.shape[:-3]
    if angles.ndim > 1 and angles.shape[:-1] != batch:
        raise CaptureError(f"sizes disagree: {name} has shape {tuple(angles.shape)} for a batch of {tuple(batch)}")
    if (angles.abs() > limit_deg).any():
        raise CaptureError(f"{name} must lie within ±{limit_deg:g} degrees")
    return angles.expand(*batch, angles.shape[-1])
