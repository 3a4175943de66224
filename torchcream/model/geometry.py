"""Element positions of the common arrays, and subcarrier grids."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcream._tensors import as_tensor, refuse_half_precision
from torchcream.errors import CaptureError, OptionError, require_count

SPEED_OF_LIGHT_MPS = 299_792_458.0


def rectangle_positions(rows: int, columns: int, spacing_m: float) -> Tensor:
    """(rows·columns, 3) positions in metres in the y–z plane, row by row; a row runs along y."""
    require_count("the number of rows", rows)
    require_count("the number of elements", columns)
    index = torch.arange(rows * columns, dtype=torch.float64)
    return spacing_m * torch.stack([torch.zeros_like(index), index % columns, index // columns], -1)


def circle_positions(elements: int, spacing_m: float) -> Tensor:
    """(N, 3) positions in metres on a circle in the x–y plane, with neighbours `spacing_m` apart."""
    require_count("the number of elements", elements, 3)
    angle = torch.arange(elements, dtype=torch.float64) * (2 * math.pi / elements)
    radius_m = spacing_m / (2 * math.sin(math.pi / elements))
    return radius_m * torch.stack([angle.cos(), angle.sin(), torch.zeros_like(angle)], -1)


def subcarrier_frequencies(carrier_hz: float, bandwidth_hz: float, subcarriers: int) -> Tensor:
    """(M,) frequencies in Hz: the centres of M equal parts of the band."""
    require_count("the number of subcarriers", subcarriers)
    if not 0 <= bandwidth_hz < 2 * carrier_hz:
        raise OptionError(f"a bandwidth of {bandwidth_hz:g} Hz does not fit around a carrier of {carrier_hz:g} Hz")
    offsets = torch.arange(subcarriers, dtype=torch.float64) - (subcarriers - 1) / 2
    return carrier_hz + bandwidth_hz / subcarriers * offsets


def neighbours(known_hz: Tensor, frequencies_hz: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(M,) indices of the ascending `known_hz` on either side of each frequency, and the share of the upper one."""
    upper = (frequencies_hz[:, None] > known_hz).sum(-1).clamp(max=len(known_hz) - 1)
    lower = (upper - 1).clamp(min=0)
    share = (frequencies_hz - known_hz[lower]) / (known_hz[upper] - known_hz[lower]).clamp(min=1e-30)
    return lower, upper, share.clamp(0, 1)


def real_tensor(name: str, values: Any) -> Tensor:
    """`values` as finite doubles."""
    tensor = as_tensor(values)
    refuse_half_precision(tensor.dtype)
    if tensor.is_complex():
        raise CaptureError(f"{name} must be real, not complex")
    if not tensor.isfinite().all():
        raise CaptureError(f"{name} holds values that are not finite (NaN or infinity)")
    return tensor.double()


def as_positions(positions_m: Any) -> Tensor:
    """(N, 3) positions from (N, 3), or from (N,) along y."""
    positions = real_tensor("positions_m", positions_m)
    if positions.ndim == 1:
        positions = torch.nn.functional.pad(positions[:, None], (1, 1))
    if positions.ndim != 2 or positions.shape[1] != 3:
        raise CaptureError(f"positions_m must have shape (N,) or (N, 3), not {tuple(positions.shape)}")
    if len(positions) < 2:
        raise CaptureError(f"positions_m must hold at least 2 elements, not {len(positions)}")
    return positions


def as_frequencies(frequencies_hz: Any) -> Tensor:
    """(M,) positive frequencies."""
    frequencies = torch.atleast_1d(real_tensor("frequencies_hz", frequencies_hz))
    if frequencies.ndim != 1 or len(frequencies) == 0:
        raise CaptureError(f"frequencies_hz must have shape (M,), not {tuple(frequencies.shape)}")
    if (frequencies <= 0).any():
        raise CaptureError("frequencies_hz must be positive: give the frequencies on air, not offsets from the carrier")
    return frequencies
