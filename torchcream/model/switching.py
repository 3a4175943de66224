"""Channels that are sampled in turn, brought to a common time."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, energy, phasor
from torchcream._tensors import unit_scale
from torchcream.errors import CaptureError, OptionError, warn
from torchcream.model.capture import Capture

# A predictor of this order follows a few tones, or a narrow band.
_ORDER = 8
# Rounds that are predicted beyond each end. Fading over them spreads a tone by about 1/32 cycle a round.
_PREDICTED = 32
# Beyond this many cycles a round, the dominant frequency moves the band along, so that its spread does not wrap.
_FARTHEST_CYCLES = 0.375


def round_shares(switching_s: float, channels: int, rate_hz: float | None) -> np.ndarray:
    """(P,) when each channel is sampled, as a share of the time from one round to the next."""
    shares = np.arange(channels) * (switching_s * rate_hz if rate_hz else 1 / channels)
    if shares[-1] >= 1:
        raise OptionError(f"{channels} channels {switching_s:g} s apart do not fit in one step at {rate_hz:g} Hz")
    return shares


def at_common_time(capture: Capture, switching_s: float, shares: np.ndarray) -> Capture:
    """The snapshots as if each channel, sampled at its (P,) share of a round, had been sampled at their mean.

    A delay by d rounds multiplies the spectrum over the rounds by exp(−j2π·ν·d), which keeps the noise white. It
    would join the last round to the first, so each end is first continued by linear prediction and faded out.
    """
    rounds = capture.snapshots.shape[-1]
    if rounds < 2 or capture.snapshot_count not in (None, rounds):
        raise CaptureError("--switching needs at least 2 snapshots in the order of time, which covariances lack")
    steps_hz = np.diff(np.unique(capture.frequencies_hz.numpy(force=True)))
    if len(steps_hz) and steps_hz.min() * switching_s < 0.5:
        warn(
            f"a turn of {switching_s:g} s is too short to tell these subcarriers apart; "
            "if they come from a recording, give switching_s to load_capture instead"
        )
    flat = capture.snapshots.reshape(-1, *capture.snapshots.shape[-3:])
    scale = unit_scale(flat)
    data = flat.to(torch.complex128) * scale
    before, after = _continued(torch.stack([data.flip(-1).conj(), data]), _predictor(data))
    spectra = torch.fft.fft(torch.cat([before.flip(-1).conj(), data, after], -1))
    dominant = (data[..., 1:] * data[..., :-1].conj()).detach().sum((-2, -1), keepdim=True).angle() / (2 * math.pi)
    lowest = dominant - dominant.clamp(-_FARTHEST_CYCLES, _FARTHEST_CYCLES) - 0.5
    cycles = lowest + (torch.fft.fftfreq(spectra.shape[-1], dtype=lowest.dtype, device=data.device) - lowest) % 1
    delays = cycles.new_tensor(shares - shares.mean())[:, None]
    delayed = torch.fft.ifft(spectra * phasor(-2 * math.pi * cycles * delays))[..., _PREDICTED:-_PREDICTED]
    return replace(capture, snapshots=(delayed / scale).to(flat.dtype).reshape(capture.snapshots.shape))


def _predictor(data: Tensor) -> Tensor:
    """(B, M, 1, L) weights of the last L rounds, oldest first, that all channels share.

    Burg's method (1968), as in gsignal's `arburg`: the reflection −2·Σ f·b*/Σ(|f|² + |b|²) of the forward and
    backward errors is at most 1 in size, so a prediction never runs away.
    """
    forward, backward, taps = data, data, torch.ones_like(data[..., :1, :1])
    for _ in range(min(_ORDER, data.shape[-1] // 2)):
        forward, backward = forward[..., 1:], backward[..., :-1]
        total = (energy(forward) + energy(backward)).sum(-1)[..., None, None]
        reflection = -2 * (forward * backward.conj()).sum((-2, -1), keepdim=True) / (total + TINY)
        forward, backward = forward + reflection * backward, backward + reflection.conj() * forward
        taps = pad(taps, (0, 1)) + reflection * pad(taps.flip(-1).conj(), (1, 0))
    return -taps[..., 1:].flip(-1)


def _continued(data: Tensor, weights: Tensor) -> Tensor:
    """The rounds that follow (..., P, T) data, fading to zero."""
    order = weights.shape[-1]
    known = data[..., -order:]
    for _ in range(_PREDICTED):
        known = torch.cat([known, (weights * known[..., -order:]).sum(-1, keepdim=True)], -1)
    return known[..., order:] * torch.hann_window(2 * _PREDICTED, device=data.device)[_PREDICTED:]
