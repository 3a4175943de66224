"""What the network sees. The array is an evenly spaced line, and `spacings` is its (M,) pitch in wavelengths."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import diagonal, energy, identity, inverse, phasor, power, solve
from torchcream._devices import chunk_length
from torchcream.errors import CalibrationError
from torchcream.fitting.subspace import whitened_chunks
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold

MAP_CHANNELS = 4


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
    chunks = whitened_chunks(snapshots, Manifold(model).whitener)
    signals = torch.cat([part.to(torch.complex64, copy=True) for part in chunks])
    if (np.diff(order) < 0).any():
        signals = signals[:, index]
    if model.layout.local_m[0, 0] > 0:
        signals = signals.flip(-2)
    return signals, torch.as_tensor(spacings[order], dtype=torch.float32, device=snapshots.device), index


def beam_maps(snapshots: Tensor, spacings: Tensor, sines: Tensor, edge: int) -> Tensor:
    """(B, M, MAP_CHANNELS, G) beam power of (B, M, N, T) snapshots towards (G,) sines, compressed in two ways.

    Each subcarrier is steered at its own frequency, which removes beam split. One beam uses every element, and
    one leaves out `edge` at each end, where banded coupling does more than scale the response.
    """
    batch, subcarriers, elements, count = snapshots.shape
    parts = snapshots.flatten(0, 1).split(chunk_length(16 * elements * count, snapshots.device, 2**21))
    lags = torch.cat([_lag_sums(part, edge) for part in parts]).view(batch, subcarriers, 2, elements)
    lags = lags / lags[..., :1].real.clamp(min=1e-30)
    pairs = torch.cat([lags.real[..., 1:], lags.imag[..., 1:]], -1).transpose(0, 1).flatten(1, 2)
    rates = 2 * math.pi * spacings[:, None, None] * torch.arange(1, elements, device=sines.device)[:, None]
    beams = []
    for part in sines.split(chunk_length(8 * subcarriers * elements, sines.device, 2**22)):
        phase = rates * part
        beams.append(pairs @ torch.cat([phase.cos(), phase.sin()], 1))
    beam = (1 + 2 * torch.cat(beams, -1)).clamp(min=1e-3).unflatten(1, (batch, 2)).transpose(0, 1)
    return torch.cat([beam.log() / 2, 2 * beam / beam.amax(-1, keepdim=True)], 2)


def _lag_sums(snapshots: Tensor, edge: int) -> Tensor:
    """(..., 2, N) sums along the covariance's diagonals, for the whole array and for its interior."""
    elements = snapshots.shape[-2]
    covariance = snapshots @ snapshots.conj().resolve_conj().mT

    def sums(matrix: Tensor) -> Tensor:
        # Read with rows one entry longer, a padded matrix has its diagonals as columns.
        size = matrix.shape[-1]
        sheared = torch.nn.functional.pad(matrix.triu().flatten(-2), (0, size)).unflatten(-1, (size, size + 1))
        return torch.nn.functional.pad(sheared.sum(-2)[..., :size].conj(), (0, elements - size))

    return torch.stack([sums(covariance), sums(covariance[..., edge : elements - edge, edge : elements - edge])], -2)


@dataclass(frozen=True)
class EndView:
    """Each source's response at the ends of the array, relative to its interior, for (B, M, K) entries."""

    features: Tensor
    """(B, M, K, `end_channels`)."""
    coupling: Tensor
    """(B, M, K, L − 1) coefficients read from the ends: right at high SNR, if the direction is."""
    tilts: Tensor
    """(B, M, K, 2L − 1) values that grow in proportion to the direction's error, in beamwidths."""


def end_channels(band: int) -> int:
    return 8 * (band - 1) + 8


def end_view(snapshots: Tensor, spacings: Tensor, sines: Tensor, band: int) -> EndView:
    """Demodulate (B, M, N, T) snapshots towards (B, K) sines.

    The interior scales a source by g = 1 + 2·Σ c_l·cos(l·φ). Element l − 1 from an end lacks one more
    neighbour than element l, so their difference gives q_l = c_l/g, and the q_l give 1/g.
    """
    elements, count = snapshots.shape[-2:]
    edge, device = band - 1, snapshots.device
    inside = slice(edge, elements - edge)
    width, sources = elements - 2 * edge, sines.shape[-1]
    step = 2 * math.pi * spacings[:, None] * sines[:, None]
    place = torch.arange(elements, device=device) - (elements - 1) / 2
    steering = phasor(step[..., None] * place)
    gram = steering[..., inside].conj() @ steering[..., inside].mT
    spread = inverse((gram + 1e-3 * width * identity(gram)).to(torch.complex128)).to(gram.dtype)
    beams = spread @ steering[..., inside].conj()
    signals = beams @ snapshots[..., inside, :]
    cross = snapshots @ signals.mH.resolve_conj()
    products = signals @ signals.mH
    total = energy(snapshots[..., inside, :].flatten(-2))
    fitted = (products * (gram + 2e-3 * width * identity(gram)).mT).real.sum((-2, -1))
    noise = (torch.maximum(total - fitted, 1e-5 * total) / (width - sources) + 1e-20)[..., None, None]
    # The beams' own noise would bias both products; take it out, and invert what is left with care.
    cross[..., inside, :] -= noise * beams.mH
    products = (products - noise * spread) / noise
    blur = diagonal(spread).amax(-1)[..., None, None] / math.sqrt(count)
    products = products.to(torch.complex128)
    unmix = solve(products @ products + blur.square() * identity(products), products).to(cross.dtype)
    relative = (cross / noise @ unmix).mT * steering.conj()
    variance = diagonal(unmix @ unmix.mH @ (products.to(cross.dtype) + spread)).abs()[..., None] / count + 1e-8

    level = relative[..., inside].mean(-1, keepdim=True)
    slope = (relative[..., inside].imag * place[inside]).sum(-1, keepdim=True) / place[inside].square().sum()
    turns = phasor(step[..., None] * torch.arange(1, band, device=device))
    left = torch.cat([relative[..., :edge], level], -1).diff() * turns
    right = torch.cat([relative.flip(-1)[..., :edge], level], -1).diff() * turns.conj()
    scaled, skew = (left + right) / 2, (left - right) / 2
    reciprocal = level - 2 * (scaled * turns.real).sum(-1, keepdim=True)
    coupling = _squashed(scaled * reciprocal.conj() / (power(reciprocal) + 4 * variance), 8)
    tilts = torch.cat([slope * elements / (2 * math.pi), skew.real, skew.imag], -1)
    shown = torch.cat(
        [coupling, _squashed(2 * scaled, 3), _squashed(skew, 3), turns, _squashed(reciprocal, 3), level], -1
    )
    logs = torch.cat([variance, power(reciprocal) + variance, diagonal(spread)[..., None] * width], -1).log() / 4
    features = torch.cat([shown.real, shown.imag, logs, tilts[..., :1]], -1)
    return EndView(features.nan_to_num(0).clamp(-6, 6), coupling.nan_to_num(0), tilts.nan_to_num(0).clamp(-3, 3))


def _squashed(values: Tensor, limit: float) -> Tensor:
    return values * (1 + (power(values) / limit**2).square()) ** -0.25
