"""Noise that was measured apart from the sources."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcream._algebra import diagonal, identity
from torchcream._tensors import as_pairs, as_tensor
from torchcream.errors import CaptureError

# Rounding leaves the covariance of a band-limited or silent channel singular; this share of the mean level lifts it.
_LEAST_LEVEL = 1e-9


class KnownNoise(nn.Module):
    """The noise's (M, P, P) covariances after the combiner, up to a factor, from `snapshot_count` snapshots."""

    pairs: Tensor

    def __init__(self, covariances: Any, snapshot_count: int) -> None:
        super().__init__()
        matrices = as_tensor(covariances, torch.complex128)
        outputs = matrices.shape[-1]
        if snapshot_count <= outputs:
            raise CaptureError(
                f"the noise capture has {snapshot_count} snapshots, and needs more than its {outputs} channels; "
                "it should be at least as long as the capture"
            )
        levels = diagonal(matrices).mean(-1)[:, None, None]
        if not (levels > 0).any():
            raise CaptureError("the noise capture is all zero")
        # A subcarrier that is silent tells nothing, and stays as it is.
        unit = torch.where(levels > 0, matrices / levels, identity(matrices))
        self.register_buffer("pairs", as_pairs(unit + _LEAST_LEVEL * identity(matrices)))
        self.snapshot_count = snapshot_count

    @property
    def covariances(self) -> Tensor:
        return torch.view_as_complex(self.pairs.double())
