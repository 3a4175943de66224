"""A capture: snapshots, and the array that took them."""

import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchcream._algebra import eigh
from torchcream._records import collated_by, moved
from torchcream._tensors import as_tensor, refuse_half_precision
from torchcream._text import band_text, counted
from torchcream.errors import CaptureError, require_count
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration, as_calibration
from torchcream.model.combiner import as_combiner
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, as_frequencies, as_positions, real_tensor

PER_CAPTURE = ("snapshots", "azimuth_deg", "elevation_deg", "range_m")
"""The fields that have a batch's leading axes."""
# A module may be built on surveyed positions, and the capture hold the drawing's.
_SAME_POSITIONS_WAVELENGTHS = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Capture:
    """One capture, or a batch from the same array. Fields take NumPy arrays too, and are checked.

    Attributes:
        snapshots: (..., M, P, T) complex, after the combiner. With one frequency, (P, T) will do.
        frequencies_hz: (M,).
        positions_m: (N, 3); (N,) means along y.
        combiner: (N, P) complex W.
        speed_mps: speed of the wave.
        azimuth_deg, elevation_deg: (..., K) known directions, for calibrating and scoring only.
        snapshot_count: how many snapshots the data stand for, if not T; see `from_covariances`.
        range_m: (..., K) known distances from the centroid of the positions, for calibrating; infinite if far.

    A batch has a length, indexing selects captures, and a `DataLoader` joins them again.
    """

    snapshots: Tensor
    frequencies_hz: Tensor
    positions_m: Tensor
    combiner: Tensor | None = None
    speed_mps: float = SPEED_OF_LIGHT_MPS
    azimuth_deg: Tensor | None = None
    elevation_deg: Tensor | None = None
    snapshot_count: int | None = None
    range_m: Tensor | None = None

    def __post_init__(self) -> None:
        snapshots = _complex("snapshots", self.snapshots, as_frequencies(self.frequencies_hz))
        device = snapshots.device
        positions_m = as_positions(self.positions_m).to(device)
        # The record is frozen, so its checked values go straight into its dictionary.
        vars(self).update(
            snapshots=snapshots,
            frequencies_hz=as_frequencies(self.frequencies_hz).to(device),
            positions_m=positions_m,
            combiner=None if self.combiner is None else as_combiner(self.combiner, len(positions_m)).to(device),
            speed_mps=_speed(self.speed_mps),
            azimuth_deg=_directions("azimuth_deg", self.azimuth_deg, snapshots, 360),
            elevation_deg=_directions("elevation_deg", self.elevation_deg, snapshots, 90),
        )
        vars(self).update(range_m=_ranges(self.range_m, self.azimuth_deg))
        check_snapshots(snapshots, self.model())
        azimuth, elevation = self.azimuth_deg, self.elevation_deg
        if elevation is not None and (azimuth is None or azimuth.shape != elevation.shape):
            raise CaptureError("sizes disagree: elevation_deg needs an azimuth_deg of the same shape")
        if self.snapshot_count is not None:
            require_count("snapshot_count", self.snapshot_count, snapshots.shape[-1])

    def __repr__(self) -> str:
        parts = [f"snapshots {tuple(self.snapshots.shape)}", counted(len(self.positions_m), "element")]
        if not self.frequencies_hz.is_meta:
            parts.append(band_text(min(self.frequencies_hz.tolist()), max(self.frequencies_hz.tolist())))
        if self.azimuth_deg is not None:
            parts.append(counted(self.azimuth_deg.shape[-1], "known direction"))
        return f"Capture({', '.join(parts)}, {self.snapshots.dtype} on {self.snapshots.device})"

    @classmethod
    def from_covariances(cls, covariances: Any, snapshot_count: int, *args: Any, **fields: Any) -> Self:
        """A capture from (..., M, P, P) covariances Y·Yᴴ/T, held as a factor with the same covariance."""
        require_count("snapshot_count", snapshot_count)
        given = _complex("covariances", covariances)
        matrices = given.to(torch.complex128)
        if matrices.shape[-1] != matrices.shape[-2]:
            raise CaptureError(f"covariances must have shape (..., M, P, P), not {tuple(matrices.shape)}")
        size = matrices.abs().amax((-2, -1))
        values, vectors = eigh(matrices)
        if ((matrices - matrices.mH).abs().amax((-2, -1)) > 1e-4 * size).any() or (values[..., 0] < -1e-3 * size).any():
            raise CaptureError("covariances must be Hermitian and positive semidefinite")
        factor = vectors * (snapshot_count * values.clamp(min=0)).sqrt()[..., None, :]
        fields["snapshot_count"] = snapshot_count
        return cls(factor[..., -snapshot_count:].to(given.dtype), *args, **fields)

    def model(
        self, calibration: Calibration | None = None, *, pattern: str | Callable[..., Tensor] | None = None
    ) -> ArrayModel:
        """The array model, on the snapshots' device."""
        # A copy, so that moving the model leaves the caller's calibration where it is.
        calibration = copy.deepcopy(as_calibration(calibration))
        return ArrayModel(
            self.positions_m, self.frequencies_hz, self.combiner, self.speed_mps, calibration, pattern=pattern
        )

    def _with(self, tensors: dict[str, Tensor]) -> Self:
        """`replace` for values that have been checked already."""
        other = copy.copy(self)
        vars(other).update(tensors)
        return other

    def _mapped(self, function: Callable[[Tensor], Tensor], names: Sequence[str] | None = None) -> Self:
        fields = {name: getattr(self, name) for name in names or vars(self)}
        return self._with({name: function(value) for name, value in fields.items() if isinstance(value, Tensor)})

    def to(self, device: Any = None, dtype: torch.dtype | None = None, non_blocking: bool = False) -> Self:
        """The same capture on another device, as for a tensor. A dtype sets the precision of the snapshots alone."""
        snapshots = moved(self.snapshots, device, dtype, non_blocking)
        return self._mapped(lambda values: values.to(snapshots.device))._with({"snapshots": snapshots})

    def cpu(self) -> Self:
        return self.to("cpu")

    def detach(self) -> Self:
        return self._mapped(Tensor.detach)

    def __len__(self) -> int:
        """The number of captures along the first axis; 1 for a single capture."""
        return len(self.snapshots) if self.snapshots.ndim > 3 else 1

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        batch = self if self.snapshots.ndim > 3 else self._mapped(lambda values: values[None], PER_CAPTURE)
        chosen = batch._mapped(lambda values: values[index], PER_CAPTURE)
        if chosen.snapshots.shape[-3:] != self.snapshots.shape[-3:]:
            raise CaptureError("indexing selects whole captures; make a new Capture from a part of the snapshots")
        return chosen

    @classmethod
    def _stacked(cls, captures: Sequence[Self]) -> Self:
        """Captures of one array as a batch."""
        first = captures[0]
        for name, own in vars(first).items():
            if not all(_agree(own, getattr(other, name), name in PER_CAPTURE) for other in captures):
                raise CaptureError(f"captures that differ in {name} cannot be joined into one batch")
        names = [name for name in PER_CAPTURE if getattr(first, name) is not None]
        return first._with({name: torch.stack([getattr(one, name) for one in captures]) for name in names})


collated_by(Capture, Capture._stacked)


def _agree(first: Any, second: Any, in_shape_alone: bool) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and first == second
    return first is second or (first.shape == second.shape and (in_shape_alone or torch.equal(first, second)))


def as_capture(given: Any) -> Capture:
    """A capture, also from trials that know their array."""
    if isinstance(given, Capture):
        return given
    make = getattr(given, "capture", None)
    if not callable(make):
        raise CaptureError(
            f"expected a Capture, not {type(given).__name__}; make one with "
            "Capture(snapshots, frequencies_hz, positions_m), or read one with load_capture"
        )
    if any(argument.default is argument.empty for argument in inspect.signature(make).parameters.values()):
        raise CaptureError(f"these {type(given).__name__} do not know their array; give their .capture(model)")
    return make()


def as_snapshots(given: Any, model: ArrayModel) -> tuple[Tensor, int | None]:
    """(..., M, P, T) snapshots for a module from a tensor, an array, a capture or trials, and their count if known."""
    if isinstance(given, Capture) and not (given.snapshots.is_meta or model.positions_m.is_meta):
        _require_same_array(given, model)
    values = getattr(given, "snapshots", given)
    snapshots = values if isinstance(values, Tensor) else as_tensor(values).to(model.positions_m.device)
    snapshots = snapshots[None] if snapshots.ndim == 2 and model.subcarriers == 1 else snapshots
    check_snapshots(snapshots, model)
    return snapshots, getattr(given, "snapshot_count", None)


def _require_same_array(capture: Capture, model: ArrayModel) -> None:
    layout = model.layout
    for name, own, tolerance in (
        ("frequencies_hz", layout.frequencies_hz, 1e-6 * layout.frequencies_hz.max()),
        ("positions_m", layout.positions_m, _SAME_POSITIONS_WAVELENGTHS * layout.wavelength_m),
    ):
        other = getattr(capture, name).numpy(force=True)
        if name == "positions_m":
            own, other = own - own.mean(0), other - other.mean(0)
        if own.shape != other.shape or abs(own - other).max() > tolerance:
            raise CaptureError(f"the capture has other {name} than the module's array; build it on capture.model()")


def check_snapshots(snapshots: Tensor, model: ArrayModel) -> None:
    """Refuse snapshots whose shape is not the model's."""
    refuse_half_precision(snapshots.dtype)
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


def _speed(value: Any) -> float:
    speed_mps = real_tensor("speed_mps", value)
    if speed_mps.numel() != 1:
        raise CaptureError(f"speed_mps must be one number, not {speed_mps.numel()}")
    return float(speed_mps)


def _ranges(values: Any, azimuth_deg: Tensor | None) -> Tensor | None:
    if values is None:
        return None
    ranges_m = as_tensor(values)
    if ranges_m.is_complex() or not (ranges_m > 0).all():
        raise CaptureError("range_m must be positive; a far source has an infinite one")
    if azimuth_deg is None or ranges_m.shape not in ((), (1,), azimuth_deg.shape[-1:], azimuth_deg.shape):
        raise CaptureError("sizes disagree: range_m needs an azimuth_deg of the same shape")
    return ranges_m.to(azimuth_deg).expand_as(azimuth_deg)


def _complex(name: str, values: Any, frequencies_hz: Tensor | None = None) -> Tensor:
    tensor = as_tensor(values)
    refuse_half_precision(tensor.dtype)
    if tensor.ndim == 2 and (frequencies_hz is None or len(frequencies_hz) == 1):
        tensor = tensor[None]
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
