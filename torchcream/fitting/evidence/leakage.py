"""Steady tones in the bins of a Fourier transform.

A tone leaks into the bins beside its own, and there it keeps the phases of its own frequency. To a model of plane
waves that looks like phases that do not change with frequency, as errors of the channels would make them.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, energy, power
from torchcream._devices import in_chunks
from torchcream._tensors import unit_scale

# Two bins hold the same tone if they share this much of their power. Under a Hann window, noise shares 0.44.
_SAME_SHARE = 0.85
# With fewer snapshots, any two bins can share that much.
_FEWEST_SNAPSHOTS = 8


@torch.no_grad()
def tone_leakage(snapshots: Tensor, frequencies_hz: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the (B, M) bins of (B, M, P, T) snapshots only repeat a stronger neighbour, and the (B,) relative
    error of the others' frequencies, as an RMS weighted by power. A tone lies at the centroid of its bins' power.
    """

    def products(data: Tensor, scale: Tensor) -> Tensor:
        """(b, M, 2) each bin's power, and the share of it that the next one repeats."""
        data = (data.to(torch.complex128) * scale).flatten(2)
        powers = energy(data)
        shared = power(torch.linalg.vecdot(data[:, :-1], data[:, 1:])) / (powers[:, :-1] * powers[:, 1:] + TINY)
        return torch.stack([powers, pad(shared, (0, 1))], -1).nan_to_num(0, 0, 0)

    powers, shared = in_chunks(products, 32 * snapshots[0].numel(), snapshots, unit_scale(snapshots)).unbind(-1)
    with_next = (shared > _SAME_SHARE) & (snapshots.shape[-1] >= _FEWEST_SNAPSHOTS)
    above, below = with_next * powers.roll(-1, 1), (with_next * powers).roll(1, 1)
    leaks = (above > powers) | ((below >= powers) & (below > 0))
    pulls_hz = above * (frequencies_hz.roll(-1) - frequencies_hz) + below * (frequencies_hz.roll(1) - frequencies_hz)
    errors = pulls_hz / (frequencies_hz * (below + powers + above + TINY))
    kept = powers * ~leaks
    return leaks, ((kept * errors.square()).sum(1) / (kept.sum(1) + TINY)).sqrt()
