"""The second stage of the chain: the gain of each element towards a source.

An element's own frame has x along its boresight and z as near to the array's z axis as that allows. From an element
at p, a source in the direction d at the range r lies along d − p/r, so a near source meets each element at its own
angle.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchcream._algebra import TINY, energy, power
from torchcream.errors import OptionError, require_choice
from torchcream.model.chart import unit_vectors
from torchcream.model.geometry import real_tensor
from torchcream.model.layout import Layout

# No real null is deeper than about 60 dB, and a response of exactly zero would have no direction.
_DEEPEST_NULL = 1e-3
# Responses that share all but this much of their power differ by the rounding of a single-precision module.
_SAME_RESPONSE = 1e-9
CUSTOM = "custom"
"""The name of a user's own pattern."""


def _cosine(directions: Tensor) -> Tensor:
    return directions[..., 0].clamp(min=_DEEPEST_NULL)


def _cardioid(directions: Tensor) -> Tensor:
    return ((1 + directions[..., 0]) / 2).clamp(min=_DEEPEST_NULL)


def _dipole(directions: Tensor) -> Tensor:
    """Half a wavelength long, along z: cos(π/2·cos θ)/sin θ, at the angle θ from the wire."""
    along = directions[..., 2]
    across = (1 - along.square()).clamp(min=_DEEPEST_NULL**2).sqrt()
    return ((torch.pi / 2 * along).cos() / across).clamp(min=_DEEPEST_NULL)


PATTERNS = {"cosine": _cosine, "cardioid": _cardioid, "dipole": _dipole}


class Pattern(nn.Module):
    """Directional elements: one pattern of amplitude, and the way that each element faces.

    Args:
        gain: `cosine`, `cardioid`, `dipole`, or your own module or function. Yours maps (..., N, 3) unit vectors in
            the elements' frames to (..., N) real or complex gains. If it has an argument `frequencies_hz`, it also
            gets the (M, 1, 1) frequencies, and returns (..., M, K, N) gains.
        boresights: (N, 3) vectors, or (N,) azimuths in degrees, or (1, 3) or one azimuth for all. By default the
            elements of a ring face outwards, and all others face the array's front.
    """

    boresights: Tensor | None

    def __init__(self, gain: str | Callable[..., Tensor], boresights: Any = None) -> None:
        super().__init__()
        if isinstance(gain, str):
            require_choice("pattern", gain.lower(), PATTERNS)
            self.name, self.gain = gain.lower(), PATTERNS[gain.lower()]
        elif callable(gain):
            self.name, self.gain = CUSTOM, gain  # type: ignore[assignment]
        else:
            raise OptionError(f"a pattern is one of {', '.join(PATTERNS)}, or a module, not {type(gain).__name__}")
        function = self.gain.forward if isinstance(self.gain, nn.Module) else self.gain
        self._takes_frequencies = (inspect.isfunction(function) or inspect.ismethod(function)) and (
            "frequencies_hz" in inspect.signature(function).parameters
        )
        self.register_buffer("boresights", None if boresights is None else _as_boresights(boresights))

    def extra_repr(self) -> str:
        return self.name

    def frames(self, layout: Layout, device: torch.device) -> Tensor:
        """(N, 3, 3) rows x, y and z of each element's frame."""
        elements = len(layout.positions_m)
        facing = torch.as_tensor(_default_boresights(layout)) if self.boresights is None else self.boresights
        if len(facing) not in (1, elements):
            raise OptionError(f"the pattern has {len(facing)} boresights, and the array {elements} elements")
        facing = normalize(facing.to(device, torch.float64), dim=-1).expand(elements, 3)
        _, y, z = torch.eye(3, dtype=torch.float64, device=device)
        left = torch.linalg.cross(z.expand_as(facing), facing)
        # An element that faces straight up or down keeps the array's y axis.
        left = normalize(torch.where(left.norm(dim=-1, keepdim=True) > 1e-9, left, y), dim=-1)
        return torch.stack([facing, left, torch.linalg.cross(facing, left)], 1)

    def forward(self, frames: Tensor, sight_lines: Tensor, frequencies_hz: Tensor) -> Tensor:
        """(..., 1 or M, K, n, N) gains, and then their derivatives by n − 1 coordinates.

        `sight_lines`, (..., 1 or M, K, n, 1 or N, 3), are the vectors from the elements towards the sources, and their
        derivatives. The pattern's slopes are central differences, which any module allows. In double precision they
        are good to ten digits.
        """
        local = (frames @ sight_lines[..., None])[..., 0]
        centre, tangents = local[..., 0, :, :], local[..., 1:, :, :].unbind(-3)
        rows = [self._at(centre, frequencies_hz)]
        step = torch.finfo(self._precision()).eps ** (1 / 3)
        for tangent in tangents:
            length = tangent.detach().norm(dim=-1).clamp(min=1e-9)
            move = tangent * (step / length)[..., None]
            ahead, behind = self._at(centre + move, frequencies_hz), self._at(centre - move, frequencies_hz)
            rows.append((ahead - behind) * length / (2 * step))
        return torch.stack(rows, -2)

    def _precision(self) -> torch.dtype:
        """That of a module's own weights, which may not take doubles."""
        weights = [*self.gain.parameters(), *self.gain.buffers()] if isinstance(self.gain, nn.Module) else []
        single = any(weight.dtype in (torch.float32, torch.complex64) for weight in weights)
        return torch.float32 if single else torch.float64

    def _at(self, vectors: Tensor, frequencies_hz: Tensor) -> Tensor:
        directions = normalize(vectors, dim=-1).to(self._precision())
        more = {"frequencies_hz": frequencies_hz.to(directions.dtype)[:, None, None]} if self._takes_frequencies else {}
        gains = self.gain(directions, **more)
        if not isinstance(gains, Tensor) or gains.shape[-2:] != directions.shape[-3:-1]:
            found = tuple(gains.shape) if isinstance(gains, Tensor) else type(gains).__name__
            raise OptionError(
                f"a pattern must return a tensor with a gain for each direction: {tuple(directions.shape[:-1])} "
                f"for directions of shape {tuple(directions.shape)}, not {found}"
            )
        return gains.to(torch.complex128 if gains.is_complex() else torch.float64)

    @torch.no_grad()
    def tells_sides_apart(self, layout: Layout, device: torch.device) -> bool:
        """Whether a source and its mirror image behind a line or a plane differ by more than a common factor."""
        azimuth_deg = torch.arange(-173.0, 180, 23, dtype=torch.float64, device=device)
        chart = layout.chart(device)
        front = unit_vectors(azimuth_deg, 70 * azimuth_deg.sin() if chart.has_elevation else None)
        normal = chart.frame[min(layout.rank, 2)]
        frames = self.frames(layout, device)
        top_hz = front.new_tensor([layout.frequencies_hz.max()])
        first, second = (
            self(frames, side[None, :, None, None], top_hz).to(torch.complex128)
            for side in (front, front - 2 * (front @ normal)[:, None] * normal)
        )
        if not (first.isfinite().all() and second.isfinite().all()):
            raise OptionError("the pattern gives gains that are not finite; it must serve every direction")
        whole = energy(first) * energy(second)
        return bool((whole - power(torch.linalg.vecdot(first, second)) > _SAME_RESPONSE * whole + TINY).any())


def as_pattern(pattern: str | Callable[..., Tensor] | None) -> Pattern | None:
    return pattern if pattern is None or isinstance(pattern, Pattern) else Pattern(pattern)


def _as_boresights(values: Any) -> Tensor:
    boresights = torch.atleast_1d(real_tensor("boresights", values)).detach()
    if boresights.ndim == 1:
        return unit_vectors(boresights)
    if boresights.ndim != 2 or boresights.shape[1] != 3 or not boresights.any(-1).all():
        raise OptionError("boresights must be (N,) azimuths in degrees, or (N, 3) vectors, none of them zero")
    return boresights.clone()


def _default_boresights(layout: Layout) -> np.ndarray:
    """(N, 3) or (1, 3)."""
    # Three or four elements on a circle are a ring if they lie level, and a small panel if they stand upright.
    if layout.pairs.on_a_circle and (len(layout.positions_m) > 4 or layout.is_level):
        return layout.local_m @ layout.frame[:2]
    return layout.frame[None, layout.rank % 3]
