"""Finding talkers in a room, where each loud cell of time and frequency votes for a direction.

Reverberation fills every dimension of a small array's covariance, so no subspace holds the talkers. But speech is
sparse: most loud cells hold one talker, and in many the direct sound has arrived before its echoes. A cell's snapshot
y votes for the direction with the greatest |aᴴ·y|²/(|a|²·|y|²), if that share is high. Talkers are the peaks of the
votes' density, found by mean shift.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import TINY, energy, power
from torchcream._devices import chunk_length
from torchcream._records import Batched
from torchcream.fitting.search import Grid
from torchcream.model.manifold import Manifold

# The mean square of a subcarrier's power, over its mean squared, is at most 2 for steady Gaussian sound. Speech has 4
# to 9, and it takes this many frames to tell.
_SPARSE_RATIO, _FEWEST_FRAMES = 3.0, 24
# The loudest third of each subcarrier's cells may vote, if they are this far above its lower quartile, the floor.
_VOTING_SHARE, _MOST_VOTERS, _LOUD_FACTOR = 1 / 3, 256, 4.0
# A cell votes if this much of it is one plane wave.
_PLANE_SHARE = 0.8
# Without reverberation most voters are plane waves to this share, and the likelihood does far better.
_DRY_SHARE = 0.975
# With fewer plane waves than this among the loud cells, the talker is near, or the array is not as given.
_LEAST_TURNOUT = 0.1
# The votes for one talker in an ordinary room scatter by about this.
_KERNEL_BEAMWIDTHS = 0.12
_MEAN_SHIFTS = 10
# Echoes and appliances reach a third of the leading talker's density.
TALKER_DENSITY = 0.42
# An echo pulls all the votes of a part of the band alike, so the band counts as only this many independent looks.
_INDEPENDENT_LOOKS = 8
LEAST_VOTES = 30


@dataclass(frozen=True)
class Talkers(Batched):
    """The K highest peaks of the votes of B captures, highest first."""

    coordinates: Tensor
    """(B, K, A)."""
    variances: Tensor
    """(B, K, A)."""
    density: Tensor
    """(B, K) relative to the first."""
    votes: Tensor
    """(B, K)."""
    power_db: Tensor
    """(B, K)."""
    applies: Tensor
    """(B,) whether the capture is reverberant, and has enough plane waves to vote."""


def is_sparse(snapshots: Tensor) -> Tensor:
    """(B,) whether the power of (B, M, P, T) snapshots comes in bursts, at most of the subcarriers."""
    powers = power(snapshots / snapshots.abs().amax((1, 2, 3), keepdim=True).clamp(min=1e-30)).sum(2).double()
    ratio = powers.square().mean(-1) / (powers.mean(-1).square() + TINY)
    return (ratio.median(1).values > _SPARSE_RATIO) & (snapshots.shape[-1] >= _FEWEST_FRAMES)


def find_talkers(manifold: Manifold, snapshots: Tensor, most: int) -> Talkers:
    """In whitened (B, M, P, T) snapshots."""
    grid, chart = Grid(manifold), manifold.chart
    powers = power(snapshots).sum(2)
    floor = powers.kthvalue(1 + powers.shape[-1] // 4, keepdim=True).values
    loudness, frames = powers.topk(min(_MOST_VOTERS, round(_VOTING_SHARE * powers.shape[-1])))
    cells = snapshots.take_along_dim(frames[:, :, None], -1) * loudness.clamp(min=1e-30).rsqrt()[:, :, None]
    share, choice = _votes(manifold, grid, cells.to(torch.complex64))
    loud = loudness > _LOUD_FACTOR * floor
    voting = loud & (share > _PLANE_SHARE)

    def tally(weights: Tensor) -> Tensor:
        """(B, G)."""
        return grid.points.new_zeros(len(snapshots), len(grid.points)).scatter_add(
            1, choice.flatten(1), weights.flatten(1).double()
        )

    ballots, spacing = tally(voting), float((grid.points[1] - grid.points[0]).abs().max())
    width = (_KERNEL_BEAMWIDTHS * chart.beamwidth).clamp(min=0.7 * spacing)

    def kernel(places: Tensor) -> Tensor:
        """(..., n, G) for (..., n, A) places."""
        return (-(chart.offsets(grid.points, places[..., None, :]) / width).square().sum(-1) / 2).exp()

    parts = grid.points.split(chunk_length(32 * len(grid.points), snapshots.device))
    density = torch.cat([ballots @ kernel(part).T for part in parts], 1)
    peaks = grid.peaks(density + TINY, most)[0]
    places = grid.points[peaks]
    for _ in range(_MEAN_SHIFTS):
        weights = kernel(places) * ballots[:, None]
        offsets, votes = chart.offsets(grid.points, places[:, :, None]), weights.sum(-1, keepdim=True) + TINY
        places = places + (weights[..., None] * offsets).sum(2) / votes
    scatter = (weights[..., None] * offsets.square()).sum(2) / votes + spacing**2 / 12

    # Each talker is given the share of all the sound that it has of the votes' power.
    heard = tally(voting * loudness)
    own = (kernel(places) * heard[:, None]).sum(-1)
    shares = own / (own * (votes[..., 0] > TALKER_DENSITY * votes[:, :1, 0])).sum(-1, keepdim=True).clamp(min=TINY)
    over_floor = (powers.mean(-1).sum(-1) / floor.sum((1, 2)).clamp(min=1e-30)).double()
    turnout = voting.sum((1, 2)) / loud.sum((1, 2)).clamp(min=1)
    dry = (loud & (share > _DRY_SHARE)).sum((1, 2)) > voting.sum((1, 2)) / 2
    return Talkers(
        places,
        scatter / _INDEPENDENT_LOOKS,
        density.gather(1, peaks) / (density.amax(1, keepdim=True) + TINY),
        votes[..., 0],
        10 * (shares * over_floor[:, None] + 1e-10).log10(),
        ~dry & (turnout > _LEAST_TURNOUT) & (votes[:, 0, 0] > LEAST_VOTES),
    )


def _votes(manifold: Manifold, grid: Grid, cells: Tensor) -> tuple[Tensor, Tensor]:
    """(B, M, n) share of the best plane wave in each of the unit-norm (B, M, P, n) cells, and its point of the grid."""
    best, choice = cells.real.new_zeros(cells[:, :, 0].shape), cells.new_zeros(cells[:, :, 0].shape, dtype=torch.long)
    visible = grid.visible.nonzero()[:, 0]
    for part in visible.split(max(8, chunk_length(8 * cells[:, :, 0].numel(), cells.device))):
        responses = manifold.mix(manifold.steering(grid.points[part][None], dtype=torch.float32))[0]
        responses = responses * energy(responses).clamp(min=1e-30).rsqrt()[..., None]
        share, point = power(cells.mT @ responses.mH).max(-1)
        choice, best = torch.where(share > best, part[point], choice), torch.maximum(share, best)
    return best, choice
