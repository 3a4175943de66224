"""What is known about an array beyond its nominal geometry."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcream._tensors import as_pairs, as_tensor
from torchcream.errors import CalibrationError, OptionError
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, as_frequencies, as_positions, neighbours
from torchcream.model.layout import Layout
from torchcream.model.pattern import Pattern, as_pattern
from torchcream.model.table import KernelTable, Table

# Positions in a file are rounded; a shift this small turns a phase by under a degree.
_SAME_POSITIONS_WAVELENGTHS = 2e-3
# The speed of sound varies by about this share with the weather.
_SAME_SPEED = 0.1


@dataclass(frozen=True)
class Uncertainty:
    """How far a calibration may be off, in G directions.

    Attributes:
        coordinates: (G, A) the directions, in the array's chart.
        variances: (G, 1 + A) the share of the response's power that may be wrong, and then the variance that
            this adds to each coordinate of an estimate.
        frequencies_hz, drifts: (S,) a further share that may be wrong at each frequency, if some were not measured.
        sensitivities: (G, 1 + A) the `variances` that a drift of 1 adds.
    """

    coordinates: Tensor
    variances: Tensor
    frequencies_hz: Tensor | None = None
    drifts: Tensor | None = None
    sensitivities: Tensor | None = None

    def __post_init__(self) -> None:
        shape, drifting = self.coordinates.shape, (self.frequencies_hz, self.drifts, self.sensitivities)
        fits = len(shape) == 2 and self.variances.shape == (shape[0], 1 + shape[1])
        if any(values is not None for values in drifting):
            first, second, third = (getattr(values, "shape", ()) for values in drifting)
            fits = fits and len(first) == 1 and first == second and third == self.variances.shape
        if not fits:
            raise CalibrationError("the sizes of the calibration's uncertainty disagree")

    def over(self, frequencies_hz: np.ndarray) -> "Uncertainty":
        """With its drifts at the (M,) subcarriers of an array."""
        if self.frequencies_hz is None or self.drifts is None:
            return self
        drifts = np.interp(frequencies_hz, self.frequencies_hz.numpy(force=True), self.drifts.numpy(force=True))
        return replace(self, frequencies_hz=torch.tensor(frequencies_hz), drifts=torch.tensor(drifts))

    def at(self, coordinates: Tensor, power: Tensor | None = None, stride: int = 1) -> Tensor:
        """(..., 1 + A) `variances` in the directions nearest to (..., A) coordinates, with the mean drift.

        For (B, K, A) coordinates, the (B, ·) `power` at one in `stride` of its frequencies weights that mean.
        """
        device = coordinates.device
        offsets = coordinates.detach()[..., None, : self.coordinates.shape[1]] - self.coordinates.to(device)
        nearest = offsets.norm(dim=-1).nan_to_num(0).argmin(-1)
        variances = self.variances.to(device)[nearest]
        if self.drifts is None or self.sensitivities is None:
            return variances
        drifts = self.drifts[::stride].to(device)
        drift = drifts.mean()
        if power is not None:
            weights = power.detach().double().expand(-1, len(drifts))
            drift = (weights @ drifts / weights.sum(-1)).nan_to_num(1)[:, None, None]
        return variances + drift * self.sensitivities.to(device)[nearest]


def sector_of(azimuth_deg: Tensor, edges_deg: Tensor) -> Tensor:
    """The index of the sector that holds each azimuth."""
    return (azimuth_deg[..., None] >= edges_deg).sum(-1)


class Calibration(nn.Module):
    """An array's response at F frequencies: `matrix · C(sector of the azimuth) · a(positions + offsets)`.

    Args:
        positions_m: (N,) or (N, 3) nominal positions.
        frequencies_hz: (F,) ascending. Frequencies in between are interpolated linearly.
        matrix: (F, N, N) complex, the same for all directions.
        sector_coupling: (F, S, L) complex banded coupling, for each of S sectors of azimuth.
        sector_edges_deg: (S − 1,) ascending azimuths at which the sectors meet.
        position_offsets_m: (N, 3) true minus nominal positions.
        band_hz: lowest and highest frequency that the calibration holds for; default: those given.
        description: how it was made.
        uncertainty: its own error, which `calibrate` works out, and which estimates add to their bars.
        pattern: the elements' pattern that it was fitted with, which it brings to the array.
        table: measured responses, which take the place of a pattern, and act before the matrix.
        needs_pattern: it was fitted with a user's own pattern, which its file could not hold.
    """

    positions_m: Tensor
    frequencies_hz: Tensor
    sector_edges_deg: Tensor

    def __init__(
        self,
        positions_m: Any,
        frequencies_hz: Any,
        *,
        matrix: Any = None,
        sector_coupling: Any = None,
        sector_edges_deg: Any = (),
        position_offsets_m: Any = None,
        band_hz: tuple[float, float] | None = None,
        speed_mps: float = SPEED_OF_LIGHT_MPS,
        description: str = "",
        uncertainty: Uncertainty | None = None,
        pattern: str | Callable[..., Tensor] | None = None,
        table: Table | None = None,
        needs_pattern: bool = False,
    ) -> None:
        super().__init__()
        self.register_buffer("positions_m", as_positions(positions_m).detach().clone())
        self.register_buffer("frequencies_hz", as_frequencies(frequencies_hz).detach().clone())
        self.register_buffer("sector_edges_deg", as_tensor(sector_edges_deg, torch.float64))
        if (self.frequencies_hz.diff() <= 0).any():
            raise CalibrationError("a calibration's frequencies_hz must ascend")
        count, elements = len(self.frequencies_hz), len(self.positions_m)
        self.matrix = _parameter("matrix", matrix, (count, elements, elements))
        sectors = len(self.sector_edges_deg) + 1
        self.sector_coupling = _parameter("sector_coupling", sector_coupling, (count, sectors, None))
        self.position_offsets_m = _parameter("position_offsets_m", position_offsets_m, (elements, 3), real=True)
        self.band_hz = band_hz or (float(self.frequencies_hz[0]), float(self.frequencies_hz[-1]))
        self.speed_mps = float(speed_mps)
        self.description, self.uncertainty = description, uncertainty
        self.pattern: Pattern | None = as_pattern(pattern)
        self.table, self.needs_pattern = table, needs_pattern
        if table is not None:
            frequencies, _, columns, _ = table.weights.shape
            if columns != elements or (isinstance(table, KernelTable) and frequencies != count):
                raise CalibrationError(f"a calibration's table must hold {count} frequencies and {elements} elements")
        self.to(self.positions_m.device)

    def forward(self, frequencies_hz: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """The (M, N, N) matrix and the (M, S, L) sector coupling at (M,) frequencies; None where there is none."""
        lower, upper, share = neighbours(self.frequencies_hz.double(), frequencies_hz)

        def interpolate(pairs: Tensor | None) -> Tensor | None:
            if pairs is None:
                return None
            return torch.view_as_complex(pairs[lower].double().lerp(pairs[upper].double(), share[:, None, None, None]))

        return interpolate(self.matrix), interpolate(self.sector_coupling)

    @property
    def is_directional(self) -> bool:
        return self.table is not None or self.pattern is not None

    def wave_vectors(self) -> Tensor:
        """(F, N, 3) wavenumbers times the nominal positions about their centre, in radians."""
        return 2 * torch.pi * self.frequencies_hz.double()[:, None, None] * self._delays_s()

    def _delays_s(self) -> Tensor:
        positions_m = self.positions_m.double()
        return (positions_m - positions_m.mean(0)) / self.speed_mps

    def table_gains(self, directions: Tensor, frequencies_hz: Tensor) -> Tensor:
        """The table's (..., M, K, n, N) gains at (..., 1 or M, K, n, 3) directions, each with its derivatives."""
        assert self.table is not None
        return self.table(directions, frequencies_hz, self.frequencies_hz.double(), self._delays_s())

    def require_pattern(self, pattern: Pattern | None) -> None:
        """Refuse elements other than those that the calibration was fitted with. None takes its own."""
        if pattern is None:
            if self.needs_pattern:
                raise CalibrationError("the calibration was fitted with a pattern of your own; give it as pattern=")
        elif self.table is not None:
            raise CalibrationError("a table already holds the elements' patterns; leave the pattern out")
        elif self.pattern is not None and self.pattern.name != pattern.name:
            raise CalibrationError(
                f"the calibration was fitted with the {self.pattern.name} pattern, not {pattern.name}"
            )
        elif self.pattern is None and self.uncertainty is not None and not self.needs_pattern:
            raise CalibrationError("the calibration was fitted without a pattern; calibrate again with the same one")

    def require_array(self, layout: Layout, speed_mps: float) -> None:
        """Refuse an array of another geometry or band."""
        own_m, other_m = self.positions_m.double().cpu().numpy(), layout.positions_m
        if len(own_m) != len(other_m):
            raise CalibrationError(
                f"the calibration is for another geometry: {len(own_m)} elements, and this array has {len(other_m)}"
            )
        shift_m = abs((own_m - own_m.mean(0)) - (other_m - other_m.mean(0))).max()
        if shift_m > _SAME_POSITIONS_WAVELENGTHS * layout.wavelength_m:
            raise CalibrationError(
                f"the calibration is for another geometry: positions differ by up to {shift_m:.3g} m"
            )
        if abs(speed_mps / self.speed_mps - 1) >= _SAME_SPEED:
            raise CalibrationError(f"the calibration is for a speed of {self.speed_mps:g} m/s, not {speed_mps:g} m/s")
        (low, high), wanted = self.band_hz, layout.frequencies_hz
        if wanted.min() < low * (1 - 1e-6) or wanted.max() > high * (1 + 1e-6):
            raise CalibrationError(
                f"the calibration is for another band: it covers {low:g} to {high:g} Hz, "
                f"and the capture {wanted.min():g} to {wanted.max():g} Hz"
            )


def as_calibration(given: Any) -> Calibration | None:
    """A calibration, also from what `calibrate` returns or from a `CalibrationFit`."""
    found = getattr(given, "calibration", given)
    found = found() if inspect.ismethod(found) else found
    if found is not None and not isinstance(found, Calibration):
        raise OptionError(
            f"calibration must be a Calibration or what calibrate returns, not {type(given).__name__}; "
            "load_calibration reads a file"
        )
    return found


def _parameter(name: str, values: Any, shape: tuple[int | None, ...], real: bool = False) -> nn.Parameter | None:
    if values is None:
        return None
    tensor = as_tensor(values).detach()
    if tensor.ndim != len(shape) or any(n not in (None, size) for n, size in zip(shape, tensor.shape, strict=True)):
        raise CalibrationError(f"a calibration's {name} must have shape {shape}, not {tuple(tensor.shape)}")
    if not tensor.isfinite().all():
        raise CalibrationError(f"the calibration's {name} holds values that are not finite")
    return nn.Parameter(tensor.double().clone() if real else as_pairs(tensor), requires_grad=False)
