"""Each source's own signal."""

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, identity, inverse
from torchcream._precision import full_precision
from torchcream._tensors import unit_scale
from torchcream.errors import CaptureError, OptionError
from torchcream.estimators.result import Estimate
from torchcream.model.capture import Capture, as_capture
from torchcream.simulation.simulator import Trials

# The powers only set the depth of each null, so a few rounds of learning them are enough.
_ROUNDS = 4
# The noise is taken as at least this share of the power, so that data without any can be solved.
_LEAST_NOISE = 1e-10


@full_precision()
def separate(capture: Capture | Trials, estimate: Estimate) -> Tensor:
    """The (..., M, K, T) signals of an estimate's sources, so that the snapshots are `response.mT @ signals` and noise.

    Each passes its fitted response with a gain of 1, times its `presence`, and the others are nulled as deeply as
    their power calls for. A source that a capture lacks is zero. Gradients reach the snapshots and the estimate.
    """
    capture = as_capture(capture)
    require_snapshots(capture)
    return source_filters(capture, estimate).to(capture.snapshots.dtype) @ capture.snapshots


def require_snapshots(capture: Capture) -> None:
    if capture.snapshot_count not in (None, capture.snapshots.shape[-1]):
        raise CaptureError(
            "covariances, and a long recording that was condensed to them, hold no signals; "
            "estimate --signals with a .wav or .sigmf-meta file separates a recording of any length"
        )


def source_filters(capture: Capture, estimate: Estimate) -> Tensor:
    """(..., M, K, P) rows that take each source's signal from the snapshots. They need only the covariance.

    With whitened responses d and the model's covariance C = σ²·I + Σ_k p_k·d_k·d_kᴴ, row k is
    d_kᴴ·C⁻¹/(d_kᴴ·C⁻¹·d_k). It has the least noise and interference among those with a gain of 1. The sample's own
    covariance in place of C would cancel a source whose response is a little off, or that has an echo.
    """
    if not isinstance(estimate, Estimate) or estimate.response is None or estimate.presence is None:
        raise OptionError(f"separate needs the Estimate of this capture, not a {type(estimate).__name__}")
    snapshots, shape = capture.snapshots, estimate.response.shape
    if (*shape[:-2], shape[-1]) != snapshots.shape[:-1]:
        raise CaptureError(
            f"sizes disagree: the estimate's response is {tuple(shape)}, and the snapshots {tuple(snapshots.shape)}"
        )
    responses = estimate.response.to(snapshots.device, torch.complex128)
    responses = torch.where(responses.isfinite(), responses, 0)
    presence = estimate.presence.to(snapshots.device).nan_to_num(1) * (energy(responses) > 0)
    # No response reaches a dead channel.
    alive = (responses != 0).any(-2)
    flat = snapshots.reshape(-1, *snapshots.shape[-3:])
    data = (flat * unit_scale(flat)).reshape(snapshots.shape).to(torch.complex128) * alive[..., None]
    covariance = data @ data.mH
    whitener = identity(covariance)
    if capture.combiner is not None:
        combined = capture.combiner.to(torch.complex128) * alive[..., None, :]
        whitener = inverse(torch.linalg.cholesky_ex(combined.mH @ combined + torch.diag_embed(~alive)).L)
        responses, covariance = responses @ whitener.mT, whitener @ covariance @ whitener.mH
    return presence[..., None] * _unit_gain_rows(responses, presence, covariance) @ whitener


def _unit_gain_rows(responses: Tensor, presence: Tensor, covariance: Tensor) -> Tensor:
    """The powers p and the noise σ² are learned from the covariance R, by the fixed point of its likelihood.

    Each variance, with its matrix G in C, is multiplied by tr(C⁻¹·G·C⁻¹·R)/tr(C⁻¹·G), which is 1 at the maximum.
    """
    covariance = covariance / (diagonal(covariance).mean(-1)[..., None, None] + TINY)
    powers = (responses.conj() @ covariance * responses).sum(-1).real / (energy(responses).square() + 1e-30)
    # From little noise, the first rows force zeros, so that a loud source is not taken for its neighbour's power.
    noise = torch.full_like(covariance.real[..., :1, :1], _LEAST_NOISE**0.5)
    for _ in range(_ROUNDS):
        precision = inverse(
            responses.mT @ ((presence * powers)[..., None] * responses.conj()) + noise * identity(covariance)
        )
        rows = responses.conj() @ precision
        gains = (rows * responses).sum(-1).real + 1e-30
        powers = powers * (rows @ covariance * rows.conj()).sum(-1).real.clamp(min=0) / gains
        growth = diagonal(precision @ covariance @ precision).sum(-1) / diagonal(precision).sum(-1)
        noise = (noise * growth[..., None, None]).clamp(min=_LEAST_NOISE)
    return rows / gains[..., None]
