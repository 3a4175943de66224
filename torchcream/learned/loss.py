"""The training loss. The heat map has no order of sources, and the head is scored where each true source is."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchcream._algebra import power
from torchcream.learned.network import DirectionNetwork


def losses(
    network: DirectionNetwork, snapshots: Tensor, spacings: Tensor, sines: Tensor, coupling: Tensor | None
) -> dict[str, Tensor]:
    """The terms for (B, K) true sines and, where it is known, (B, M, K, L) true coupling."""
    logits, proposed = network.heat_map(snapshots, spacings)
    distance, owner = ((network.sines[:, None] - sines[:, None]).abs() / network.cell).min(-1)
    target = torch.exp(-distance.square() / (2 * 0.7**2))
    errors = (proposed - sines.gather(1, owner)).abs() / network.cell
    nearest = (network.sines - sines[..., None]).abs().argmin(-1)
    terms = {
        "heat": binary_cross_entropy_with_logits(logits, target, reduction="sum") / sines.numel(),
        "offset": 2 * (errors * target).sum() / target.sum(),
    }
    passes = network.refine(snapshots, spacings, proposed.gather(1, nearest))
    # Student's t, so that a source that is lost in the noise does not rule the gradient.
    terms["direction"] = (
        torch.stack(
            [
                2 * torch.log1p(((p.sines - sines) / p.sine_std).square() / 3) + (p.sine_std / network.cell).log()
                for p in passes
            ]
        ).mean()
        / 2
    )
    if coupling is not None:
        true = torch.nn.functional.pad(coupling, (0, network.band - coupling.shape[-1]))[..., 1:]
        terms["coupling"] = torch.stack(
            [
                9 * torch.log1p(power(p.coupling - true) / p.coupling_std.square() / 8) + 2 * p.coupling_std.log()
                for p in passes
            ]
        ).mean()
    return terms
