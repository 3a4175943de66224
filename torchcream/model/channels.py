"""Finding dead channels, and doing without them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import energy
from torchcream._devices import in_chunks
from torchcream._tensors import LEAST_SINGLE_POWER
from torchcream.errors import CaptureError
from torchcream.model.capture import Capture

# A channel below this share of the upper quartile of the powers is dead. A beam can be weak by design.
_DEAD_ELEMENT, _DEAD_OUTPUT = 1e-2, 1e-8
_LEAST_VALUES = 16


def dead_channels(capture: Capture, directional: bool = False) -> Tensor:
    """(B, P) for the flattened batch. A capture that is all zero has none.

    A `directional` element is weak whenever the source lies in its null, so it is dead only if it is silent.
    """
    snapshots = capture.snapshots.detach().reshape(-1, *capture.snapshots.shape[-3:])
    power = energy(snapshots).double().sum(1)
    if not (power.isfinite().all() & (power.amax(-1).min() > LEAST_SINGLE_POWER)):
        power = in_chunks(_scaled_powers, 2 * snapshots[0].nbytes, snapshots)
    reliable = capture.combiner is None and not directional and snapshots[0, :, 0].numel() >= _LEAST_VALUES
    return power < (_DEAD_ELEMENT if reliable else _DEAD_OUTPUT) * power.quantile(0.75, -1, keepdim=True)


def _scaled_powers(snapshots: Tensor) -> Tensor:
    snapshots = snapshots.to(torch.complex128)
    return energy(snapshots / snapshots.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-300)).sum(1)


def without(capture: Capture, dead: Tensor) -> Capture:
    """The capture with the (P,) `dead` channels dropped. Their elements stay, because they still couple."""
    if not dead.any():
        return capture
    if (~dead).sum() < 2:
        raise CaptureError("all channels but one are dead")
    combiner = capture.combiner
    if combiner is None:
        combiner = torch.eye(len(dead), dtype=torch.complex128, device=dead.device)
    return replace(capture, snapshots=capture.snapshots[..., ~dead, :], combiner=combiner[:, ~dead])


def describe(dead: Tensor) -> str:
    numbers = ", ".join(map(str, dead.nonzero()[:, 0].tolist()))
    noun, verb = ("channel", "is") if dead.sum() == 1 else ("channels", "are")
    return f"{noun} {numbers} (counting from 0) {verb} dead"
