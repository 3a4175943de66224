"""The signal subspace of sources whose responses are roughly known, from two passes over the snapshots.

Beams U towards the sources hear the waveforms Uᴴ·Y. With those made orthonormal, as the rows of W = F·Uᴴ·Y, each
channel's regression on them is

    V = Y·Wᴴ − T·σ²·U·Fᴴ = T·(R − σ²·I)·U·Fᴴ.

Its mean lies in the true signal subspace, whatever the beams' error, and its noise is white with the variance σ². So
V/σ is the data of a weighted subspace fit, as the weighted eigenvectors are. A poor beam only hears more noise.
"""

import math

import torch
from torch import Tensor

from torchcream._algebra import TINY, energy, identity, inner, orthonormal, small_eigh
from torchcream._tensors import unit_scale
from torchcream.fitting.eigen import mixtures
from torchcream.fitting.subspace import SILENT_SHARE, Subspace
from torchcream.model.combiner import through_blocks

# A budget: each subcarrier's noise level is measured on this many values, and so to about 6%.
_NOISE_VALUES = 250
# Beams are good enough if they lose less than this share of the information.
_LOST_SHARE = 0.03
# The relative error of a sum of snapshots in single precision.
_ROUNDING = 2e-7


def beam_subspace(snapshots: Tensor, whitener: Tensor | None, responses: Tensor) -> tuple[Subspace, Tensor]:
    """Of (B, M, P, T) snapshots, for whitened (B, M, K, P) responses. Also (B,) whether the beams were good enough.

    The beams are whitened in place of the snapshots, by the (J, P/J, P/J) blocks of the `whitener`.
    """
    (sources, outputs), count = responses.shape[-2:], snapshots.shape[-1]
    beams = orthonormal(responses.to(snapshots.dtype))
    heard = through_blocks(beams.conj().resolve_conj(), None if whitener is None else whitener.mT) @ snapshots
    scale = unit_scale(heard).to(snapshots.dtype)
    heard = heard * scale
    waveforms = orthonormal(heard)
    # Mixtures of the snapshots that hold none of the waveforms are noise alone.
    others = mixtures(count, math.ceil(_NOISE_VALUES / (outputs - sources)), snapshots).T
    others = others - (others @ waveforms.mH) @ waveforms
    raw = (torch.cat([waveforms, others], 2).conj_physical_() * scale) @ snapshots.mT
    images, rest = through_blocks(raw, whitener).tensor_split([sources], 2)
    noise = (energy(rest).sum(-1) / ((outputs - sources) * energy(others.flatten(2)))).double()

    triangle = inner(waveforms, heard).mH
    factor = torch.linalg.solve_triangular(triangle, identity(triangle), upper=False)
    vectors = (images - (factor * (count * noise).float()[..., None, None]) @ beams).to(torch.complex128)
    values, turn = small_eigh(inner(vectors, vectors))
    active = values[..., 0] > SILENT_SHARE * values[..., 0].nan_to_num(0).amax(1, keepdim=True)
    noise = torch.where(active, noise.maximum(1e-10 * values[..., 0] / (count * outputs**0.5)), 1)
    vectors = torch.where(active[..., None, None], (turn * (values[..., None, :] + TINY).rsqrt()).mT @ vectors, 0)
    weights = torch.where(active[..., None], values / noise[..., None], 0)

    # Of the weight w_out that a beam misses, it loses the share 1/(1 + ρ), for the SNR ρ = w_in/T that it hears.
    inside = weights * energy(inner(vectors.to(beams.dtype), beams))
    lost = ((weights - inside - (outputs - sources)) / (1 + inside / count) * active[..., None]).sum(1)
    is_good = (lost < _LOST_SHARE * weights.sum(1)).all(-1) & energy(heard.flatten(1)).isfinite()
    # The sums are rounded before they are whitened, and so that error does not average away as the snapshots' does.
    gain = 1 if whitener is None else energy(whitener.flatten()) / outputs
    rounding = _ROUNDING**2 * gain * energy(raw.flatten(2)) / outputs
    is_good &= (rounding * active < _LOST_SHARE * noise).all(1)
    return Subspace.with_weights(vectors, weights, noise, active, count), is_good
