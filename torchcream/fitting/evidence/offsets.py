"""Telling a receiver's constant offsets from a steady plane wave."""

import torch
from torch import Tensor

from torchcream._algebra import inner, regularised, solve
from torchcream._devices import in_chunks, indices_where
from torchcream._tensors import unit_scale
from torchcream.fitting.descent import Stopping
from torchcream.fitting.evidence.growth import Growth
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.fitting.evidence.ledger import Ledger
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.subspace import SMALLEST_ITERATED
from torchcream.model.manifold import Manifold

# Of a signal that varies, the time average holds one snapshot's power, times an exponential variable if the signal
# has rank one. This factor is passed by chance once in 160,000 subcarriers.
_STEADY_FACTOR = 12.0
# Noise alone spreads over all P channels, and its factor lies within this many deviations, 1/√P, of 1.
_NOISE_DEVIATIONS = 6.0
# With fewer snapshots, any signal can look steady, and none can be spared.
_FEWEST_SNAPSHOTS = 8
# Steady waves are told from offsets by the channels that they leave free, so each needs this many.
_CHANNELS_FOR_A_WAVE = 3
_ROUNDING = 1e-11


@torch.no_grad()
def has_offsets(manifold: Manifold, snapshots: Tensor, count: int, stop: Stopping) -> Tensor:
    """(B,) whether the time average of (B, M, P, T) snapshots is significant, and is not made of plane waves.

    The average is one snapshot, and the evidence judges it as it does any other: no source means a vector that
    points nowhere.
    """
    outputs, columns = snapshots.shape[-2:]
    found = torch.zeros(len(snapshots), dtype=torch.bool, device=snapshots.device)
    # A factor of given covariances has no time average. That of a long recording keeps it, in one more column.
    if count < _FEWEST_SNAPSHOTS or (columns < count and columns <= len(manifold.positions_m)):
        return found
    mean = snapshots.mean(-1, keepdim=True)
    steady = _is_steady(snapshots, mean, count)
    index = indices_where(steady.any(1))
    if len(index) == 0:
        return found
    means = mean[index] * steady[index, :, None, None]
    samples = Samples.of_snapshots(means, manifold.whitener, manifold.wavenumbers.new_ones(len(index)))
    ledger = Ledger(len(index), index.device)
    most = max(1, outputs // _CHANNELS_FOR_A_WAVE)
    growth = Growth(ledger, Hypothesis(manifold, samples, stop))
    growth.begin(ledger.every)
    growth.extend(ledger.every * 0 + 1, ledger.every * 0 + most)
    return found.index_copy(0, index, ~ledger.holds("sources"))


def _is_steady(snapshots: Tensor, mean: Tensor, count: int) -> Tensor:
    """(B, M) whether the mean m stands out from the covariance S about it: Hotelling's T·mᴴ·S⁻¹·m is about P by chance.

    Where S is too dear or singular, only the variation along m itself is taken, which can only lower the figure.
    """
    outputs, columns = snapshots.shape[-2:]

    def hotelling(data: Tensor, scale: Tensor) -> Tensor:
        data = data.to(torch.complex128, copy=True)
        torch.view_as_real(data).mul_(scale[..., None])
        centre = data.mean(-1, keepdim=True)
        data -= centre
        scatter = regularised(inner(data, data).mT, _ROUNDING) / (count - data.shape[-2])
        return columns * (centre.mH @ solve(scatter, centre)).real[..., 0, 0]

    scale = unit_scale(snapshots[..., :: columns // 2])
    if outputs >= SMALLEST_ITERATED or count <= 2 * outputs:
        snapshots = (mean * scale).to(mean.dtype).mH.resolve_conj() @ snapshots
    statistic = in_chunks(hotelling, 32 * snapshots[0].numel(), snapshots.resolve_conj(), scale)
    return statistic > _STEADY_FACTOR + outputs + _NOISE_DEVIATIONS * outputs**0.5
