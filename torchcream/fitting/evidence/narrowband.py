"""A source that fills only a few of the subcarriers in which others are heard.

The likelihood lets every source be present at every subcarrier, and charges each eigenvector there for its place
among all K responses. A tone beside a wideband source would pay that at hundreds of subcarriers where it is silent.
The other explanation is that it is absent there: that saves the charge c, loses the source's strength s at that
subcarrier, and pays n·(1 + log(M/n)) for naming the n of M subcarriers at which it is present.
"""

import torch
from torch import Tensor

from torchcream._algebra import energy
from torchcream.fitting.evidence.likelihood import Assessment, place_costs

# A source is narrowband if it is present in no more than this share of the subcarriers that hold any.
_NARROW_SHARE = 0.6
# Noise gives a strength of 1 for each eigenvector, and this much in none of a million subcarriers.
_DECISIVE_STRENGTH = 25.0


def absence_refund(found: Assessment, strengths: Tensor, count: Tensor) -> Tensor:
    """(b,) what the cost falls by if narrowband sources are absent where they add little.

    `strengths` is (b, M, K): the rise of the leak without each source. `count` is the (b,) T.
    """
    sources = strengths.shape[-1]
    excess = found.eigenvalues / found.noise_variance[..., None] - 1
    charge = torch.where(found.used, place_costs(excess, count[:, None, None], sources), 0).sum(-1, keepdim=True)
    savings = (charge - strengths).clamp(min=0) * (found.rank < sources)[..., None]
    present = ((savings == 0) & (found.rank > 0)[..., None]).sum(1).clamp(min=1)
    loud = found.repeats[:, None].clamp(min=1)
    # An array's errors make ghosts in the loudest subcarriers, but those are weak copies of the source's own signal.
    is_own = (found.rank > 1)[..., None] | (2 * strengths > energy(found.rows.flatten(2))[..., None])
    is_narrow = (present <= _NARROW_SHARE * loud) & (is_own & (strengths > _DECISIVE_STRENGTH)).any(1)
    return ((savings.sum(1) - present * (1 + (loud / present).log())).clamp(min=0) * is_narrow).sum(-1)
