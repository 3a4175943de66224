"""From an array model's snapshots to the network's input."""

import numpy as np
import torch
from torch import Tensor

from torchcream.errors import CalibrationError
from torchcream.fitting.subspace import whitened_chunks
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold


def pitches_of(model: ArrayModel) -> np.ndarray:
    """(M,) distance between the closest elements, in wavelengths."""
    layout = model.layout
    return layout.spacing_m / layout.wavelength_m * layout.frequencies_hz / layout.frequencies_hz.max()


def spacings_of(model: ArrayModel) -> np.ndarray:
    """(M,) pitch in wavelengths, in the model's order. Refuses an array that no network serves."""
    layout = model.layout
    if not layout.pairs.in_line or model.outputs != model.elements:
        raise CalibrationError(
            "this network needs evenly spaced elements in order along a line, with an output for each; "
            "use joint or subspace-net on this array"
        )
    pitch = np.ptp(layout.local_m) / (model.elements - 1) / layout.wavelength_m
    return pitch * layout.frequencies_hz / layout.frequencies_hz.max()


def network_input(model: ArrayModel, snapshots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(B, M, N, T) element signals in ascending frequency and position, their spacings, and the subcarriers' order."""
    spacings = spacings_of(model)
    order = np.argsort(spacings, kind="stable")
    index = torch.as_tensor(order, device=snapshots.device)
    signals = torch.cat(
        [part.to(torch.complex64, copy=True) for part in whitened_chunks(snapshots, Manifold(model).whitener)]
    )
    if (np.diff(order) < 0).any():
        signals = signals[:, index]
    if model.layout.local_m[0, 0] > 0:
        signals = signals.flip(-2)
    return signals, torch.as_tensor(spacings[order], dtype=torch.float32, device=snapshots.device), index
