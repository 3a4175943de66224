"""The training losses. None depends on the order of the sources."""

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torchcream._algebra import power
from torchcream._tensors import pick
from torchcream.errors import OptionError
from torchcream.learned.network import DirectionNetwork
from torchcream.model.chart import unit_vectors
from torchcream.model.pairs import widen
from torchcream.performance.metrics import match_sources


def losses(
    network: DirectionNetwork, snapshots: Tensor, spacings: Tensor, sines: Tensor, coupling: Tensor | None
) -> dict[str, Tensor]:
    """The terms for (B, K) true sines and, where it is known, (B, M, K, L) true coupling.

    The heat map has no order of sources, and the head is scored where each true source is.
    """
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
    misses = torch.stack([torch.log1p(((p.sines - sines) / p.sine_std).square() / 3) for p in passes])
    widths = torch.stack([(p.sine_std / network.cell).log() for p in passes])
    terms["direction"] = (misses + widths / 2).mean()
    if coupling is not None:
        true = widen(coupling, network.band)[..., 1:]
        misses = torch.stack([torch.log1p(power(p.coupling - true) / p.coupling_std.square() / 8) for p in passes])
        widths = torch.stack([p.coupling_std.log() for p in passes])
        terms["coupling"] = (9 * misses + 2 * widths).mean()
    return terms


def angles_from(network: nn.Module, snapshots: Tensor, sources: int) -> tuple[Tensor, Tensor]:
    """The (B, K) azimuths and elevations of a network that returns both, or azimuths alone."""
    found = network(snapshots, sources)
    angles = found if isinstance(found, tuple) else (found,)
    shapes = [tuple(getattr(values, "shape", ())) for values in angles]
    if len(angles) > 2 or set(shapes) != {(len(snapshots), sources)}:
        raise OptionError(
            f"{type(network).__name__} must return azimuths, or azimuths and elevations, of shape "
            f"{(len(snapshots), sources)}, not {', '.join(map(str, shapes))}"
        )
    return angles[0], angles[1] if len(angles) == 2 else torch.zeros_like(angles[0])


def any_losses(network: nn.Module, snapshots: Tensor, azimuth_deg: Tensor, elevation_deg: Tensor) -> dict[str, Tensor]:
    """The network's own `loss`, or else the mean chord between its directions and the true ones, in radians."""
    if callable(own := getattr(network, "loss", None)):
        terms = own(snapshots, azimuth_deg, elevation_deg)
        return terms if isinstance(terms, dict) else {"own": terms}
    found = [angles.double() for angles in angles_from(network, snapshots, azimuth_deg.shape[-1])]
    order = match_sources(found[0], azimuth_deg, found[1], elevation_deg)
    chords = pick(unit_vectors(*found), order) - unit_vectors(azimuth_deg, elevation_deg)
    return {"direction": chords.norm(dim=-1).mean()}
