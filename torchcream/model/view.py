"""Where sources can be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchcream.errors import OptionError
from torchcream.model.chart import Chart, angles_of, unit_vectors


@dataclass(frozen=True)
class View:
    """Limits in degrees. Azimuth runs anticlockwise from the first to the second, so (150, −150) looks backwards."""

    azimuth_deg: Sequence[float] | None = None
    elevation_deg: Sequence[float] | None = None
    covered: Sequence["View"] = ()
    """What a table of responses covers. A source must lie in one of these too, but is never moved into it."""

    def __post_init__(self) -> None:
        checked = (("field_of_view_deg", self.azimuth_deg, 360), ("elevation_deg", self.elevation_deg, 90))
        for name, limits, most in checked:
            if limits is None:
                continue
            pair = hasattr(limits, "__len__") and len(limits) == 2 and all(isinstance(v, Real) for v in limits)
            if not (pair and all(math.isfinite(value) and abs(value) <= most for value in limits)):
                raise OptionError(f"{name} must be two angles within ±{most}°, such as (-60, 60), not {limits!r}")
        if self.elevation_deg is not None and self.elevation_deg[0] > self.elevation_deg[1]:
            raise OptionError(f"elevation_deg must give the lower limit first, not {tuple(self.elevation_deg)}")

    @property
    def is_whole(self) -> bool:
        return self.azimuth_deg is None and self.elevation_deg is None and not self.covered

    @property
    def lowest_elevation_deg(self) -> float:
        """The elevation in the view that is nearest the horizon."""
        return 0.0 if self.elevation_deg is None else min(max(0.0, self.elevation_deg[0]), self.elevation_deg[1])

    def uncovered(self, vectors: Tensor) -> Tensor:
        """(...) distance of (..., 3) directions from what is covered."""
        gaps = [(unit_vectors(*part.clamped(*angles_of(vectors))) - vectors).norm(dim=-1) for part in self.covered]
        return torch.stack(gaps).amin(0) if gaps else torch.zeros_like(vectors[..., 0])

    def clamped(self, azimuth_deg: Tensor, elevation_deg: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest angles within the limits."""
        if self.elevation_deg is not None:
            elevation_deg = elevation_deg.clamp(*self.elevation_deg)
        if self.azimuth_deg is not None:
            low, high = self.azimuth_deg
            half = (high - low if high >= low else (high - low) % 360) / 2
            turn = wrap_deg(azimuth_deg - (low + half))
            azimuth_deg = torch.where(turn.abs() > half, wrap_deg(low + half + turn.clamp(-half, half)), azimuth_deg)
        return azimuth_deg, elevation_deg

    def images(self, chart: Chart, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """For (..., A) coordinates, the (..., 2, 3) directions that give them, front first, and (..., 2) how far
        each lies outside the view, in direction cosines along the array.

        A horizontal line sees a whole cone as one. Its images take the elevation in the view that is nearest 0.
        """
        front = chart.vectors(coordinates)
        normal = chart.frame[min(chart.rank, 2)]
        if chart.rank == 1 and not chart.has_elevation and self.elevation_deg is not None:
            height = math.sin(math.radians(self.lowest_elevation_deg))
            along = coordinates[..., :1]
            across = (1 - height**2 - along.square()).clamp(min=1e-30).sqrt()
            front = along * chart.frame[0] + across * normal + front.new_tensor([0, 0, height])
        back = front if chart.rank == 3 else front - 2 * (front @ normal)[..., None] * normal
        images = torch.stack([front, back], -2)
        inside = unit_vectors(*self.clamped(*angles_of(images)))
        return images, ((inside - images) @ chart.frame[: chart.rank].T).norm(dim=-1).maximum(self.uncovered(images))


def wrap_deg(angle_deg: Tensor) -> Tensor:
    """Angles moved into ±180°."""
    return angle_deg - 360 * torch.round(angle_deg / 360)
