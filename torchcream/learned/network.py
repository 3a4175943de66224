"""The network: a heat map of directions, then a head that refines each one and reads its coupling.

The heat map encodes and averages each subcarrier's beam power on a grid of sines. Convolutions along angle give each
cell a logit and an offset. Its peaks are the sources, and their height gives the count. The head demodulates the end
elements by each source's waveform. Convolutions along frequency give the coupling, its deviation and a correction to
the angle. It runs twice.

The features hold the physics, so that it need not be learned. The combiner is undone, and each subcarrier is steered
at its own frequency. Banded coupling only scales the interior, so zero-forcing beams there give the waveforms.
Differences between neighbouring end elements give the coefficients, and left against right the angle's error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, max_pool1d, softplus

from torchcream._algebra import power
from torchcream.errors import IdentifiabilityError, require_count
from torchcream.learned.features import MAP_CHANNELS, beam_maps, end_channels, end_view

# The interior needs this many elements more than there are sources.
_SPARE_ELEMENTS = 2


@dataclass(frozen=True)
class Refinement:
    """One pass of the head."""

    sines: Tensor
    """(B, K)."""
    sine_std: Tensor
    coupling: Tensor
    """(B, M, K, L − 1) complex, after the leading 1."""
    coupling_std: Tensor


class DirectionNetwork(nn.Module):
    """For an evenly spaced line of `elements`, and any number of subcarriers, snapshots and sources.

    Args:
        band: coupling coefficients L, counting the leading 1.
        map_width, head_width: channels of the heat map's and the head's convolutions.
        passes: how often the head runs, each time from the directions that it last gave.
    """

    sines: Tensor

    def __init__(
        self, elements: int, band: int = 5, map_width: int = 40, head_width: int = 128, passes: int = 2
    ) -> None:
        super().__init__()
        self.options = {"elements": elements, "band": band, "map_width": map_width, "head_width": head_width}
        self.options["passes"] = passes
        for name, value in self.options.items():
            require_count(name, value, 2 if name == "band" else 1)
        self.elements, self.band, self.passes = elements, band, passes
        self.most_sources = elements - 2 * (band - 1) - _SPARE_ELEMENTS
        if self.most_sources < 1:
            raise IdentifiabilityError(f"a network with band={band} needs at least {2 * band + 1} elements")
        cells = max(128, 4 * elements)
        self.cell = 2 / cells
        self.register_buffer("sines", (torch.arange(cells) + 0.5) * self.cell - 1, persistent=False)
        self.encode = nn.Conv1d(MAP_CHANNELS, 12, 5, padding=2)
        self.lift = nn.Conv1d(12 + MAP_CHANNELS + 1, map_width, 5, padding=2)
        self.along_angle = nn.ModuleList(
            nn.Conv1d(map_width, map_width, 5, padding=2 * d, dilation=d) for d in (1, 2, 4, 1)
        )
        self.heat = nn.Conv1d(map_width, 2, 1)
        self.embed = nn.Sequential(
            nn.Linear(end_channels(band), head_width), nn.GELU(), nn.Linear(head_width, head_width)
        )
        self.along_frequency = nn.ModuleList(_FrequencyBlock(head_width, dilation) for dilation in (1, 2, 3))
        self.read = nn.Sequential(nn.LayerNorm(head_width), nn.Linear(head_width, 4 * (band - 1) + 2 * band))
        with torch.no_grad():
            self.heat.get_parameter("bias")[0] = -4
            self.read.get_parameter("1.weight").mul_(0.1)

    def heat_map(self, snapshots: Tensor, spacings: Tensor) -> tuple[Tensor, Tensor]:
        """(B, G) logits that a cell holds a source, and the sine that each cell gives it.

        `snapshots` is (B, M, N, T) complex64 in ascending frequency, and `spacings` the (M,) pitch in wavelengths.
        """
        maps = beam_maps(snapshots, spacings, self.sines, self.band - 1)
        maps = torch.cat([maps, gelu(self.encode(maps.flatten(0, 1))).unflatten(0, maps.shape[:2])], 2)
        active = _active(snapshots)
        pooled = torch.einsum("bmcg,bm->bcg", maps, active / active.sum(1, keepdim=True).clamp(min=1))
        hidden = self.lift(torch.cat([pooled, self.sines.expand_as(pooled[:, :1])], 1))
        for layer in self.along_angle:
            hidden = hidden + layer(gelu(hidden))
        logits, offsets = self.heat(gelu(hidden)).unbind(1)
        return logits, self.sines + self.cell * offsets

    def refine(self, snapshots: Tensor, spacings: Tensor, sines: Tensor) -> list[Refinement]:
        """Each pass of the head, from (B, K) rough sines."""
        active, beamwidth, lags = _active(snapshots)[..., None], 2 / self.elements, self.band - 1
        passes = []
        for _ in range(self.passes):
            sines = sines.detach()
            view = end_view(snapshots, spacings, sines, self.band)
            hidden = self.embed(view.features).transpose(1, 2).flatten(0, 1)
            for block in self.along_frequency:
                hidden = block(hidden)
            outputs = self.read(hidden).unflatten(0, sines.shape).transpose(1, 2)
            gate, real, imaginary, spread, gains, trust = outputs.split([lags] * 4 + [2 * lags + 1, 1], -1)
            deviation = 0.01 + softplus(3 * spread)
            coupling = torch.sigmoid(3 * gate) * view.coupling + deviation * torch.complex(real, imaginary) * 3
            weight = (3 * trust[..., 0]).clamp(-8, 12).exp() * active + 1e-9
            shift = (weight * (gains * view.tilts).sum(-1)).sum(1) / weight.sum(1)
            sines = sines + beamwidth * shift
            passes.append(Refinement(sines, 0.1 * beamwidth * weight.sum(1).rsqrt(), coupling, deviation))
        return passes

    def forward(
        self, snapshots: Tensor, spacings: Tensor, sources: int, allowed: Tensor | None = None
    ) -> tuple[Refinement, Tensor]:
        """The last pass for the heat map's K highest peaks in the (G,) `allowed` cells, and their (B, K) logits."""
        logits, sines = self.heat_map(snapshots, spacings)
        heights, cells = peaks_only(logits, allowed).topk(sources)
        return self.refine(snapshots, spacings, sines.gather(1, cells))[-1], heights


class _FrequencyBlock(nn.Module):
    """Mixes each subcarrier with its neighbours and with the mean of all."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.near = nn.Conv1d(width, width, 3, padding=dilation, dilation=dilation)
        self.everywhere = nn.Linear(width, width)
        self.out = nn.Linear(width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        normal = self.norm(hidden)
        return hidden + self.out(gelu(self.near(normal.mT).mT + self.everywhere(normal.mean(1, keepdim=True))))


def peaks_only(logits: Tensor, allowed: Tensor | None = None) -> Tensor:
    """(B, G) logits, with those that are no local maximum put far below the rest, and those not `allowed` below all."""
    logits = logits if allowed is None else torch.where(allowed, logits, logits - 2000)
    return torch.where(logits == max_pool1d(logits[:, None], 3, 1, 1)[:, 0], logits, logits - 1000)


def _active(snapshots: Tensor) -> Tensor:
    return (power(snapshots[..., :: max(1, snapshots.shape[-1] - 1)].detach()).sum((-2, -1)) > 0).float()
