"""Scoring a method's directions against known ones, also where their numbers differ."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._tensors import pick
from torchcream.model.chart import Chart
from torchcream.performance.metrics import match_sources, wrap_deg

# An estimate has found a source within half a beamwidth of it. On a tiny array that would be anywhere, so the reach
# is at most this in direction cosines, which is 10° at broadside.
_LONGEST_REACH = 0.174


def as_seen(chart: Chart, azimuth_deg: Tensor, elevation_deg: Tensor | None) -> tuple[Tensor, Tensor]:
    """The directions in front of the array that it cannot tell from these. Those in front already are unchanged."""
    level = torch.zeros_like(azimuth_deg) if elevation_deg is None else elevation_deg
    azimuth, elevation = chart.angles_deg(chart.coordinates(azimuth_deg, level))
    # The round trip is itself off by about a microdegree at the edge of the visible region.
    same = (wrap_deg(azimuth - azimuth_deg).abs() < 1e-4) & ((elevation - level).abs() < 1e-4)
    return torch.where(same, azimuth_deg, azimuth), torch.where(same, level, elevation)


@dataclass(frozen=True)
class Pairing:
    """Which of a method's sources goes with each of K known ones, in B captures."""

    order: Tensor
    """(B, K) index into the estimates, or past their end where there are too few."""
    found: Tensor
    """(B, K) whether that estimate is close enough to count."""
    given: Tensor
    """(B,) how many sources the method gave."""

    def of(self, values: Tensor) -> Tensor:
        """(B, K) from the estimates' (B, K') values, with NaN where there is none."""
        return pick(pad(values.double(), (0, self.order.shape[-1]), value=torch.nan), self.order)

    def counts(self) -> dict[str, Tensor]:
        return {"found": self.found, "sources": self.given, "false_sources": self.given - self.found.sum(-1)}


def pair_up(
    chart: Chart,
    azimuth_deg: Tensor,
    elevation_deg: Tensor | None,
    true_azimuth_deg: Tensor,
    true_elevation_deg: Tensor | None,
) -> Pairing:
    """Match (B, K') estimates, in which NaN stands for none, to (B, K) known directions."""
    sources = true_azimuth_deg.shape[-1]
    width = max(sources, azimuth_deg.shape[-1])

    def padded(values: Tensor | None) -> Tensor | None:
        return None if values is None else pad(values, (0, width - values.shape[-1]), value=torch.nan)

    azimuth, true_azimuth = padded(azimuth_deg), padded(true_azimuth_deg)
    assert azimuth is not None and true_azimuth is not None
    elevation = padded(elevation_deg)
    order = match_sources(azimuth, true_azimuth, elevation, padded(true_elevation_deg))[:, :sources]
    elevation = None if elevation is None else pick(elevation, order)
    # An elevation that is not known cannot count against the estimate.
    truth = chart.cosines(true_azimuth_deg, elevation if true_elevation_deg is None else true_elevation_deg)
    reach = ((chart.beamwidth if chart.rank < 3 else chart.beamwidth[0]) / 2).clamp(max=_LONGEST_REACH)
    found = ((chart.cosines(pick(azimuth, order), elevation) - truth) / reach).norm(dim=-1) <= 1
    return Pairing(order, found, azimuth_deg.isfinite().sum(-1))
