"""How many sources a capture holds, judged by the eigenvalues of all its subcarriers together."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, diagonal, eigenvalues, energy, power
from torchcream._devices import indices_where
from torchcream._tensors import LEAST_SINGLE_POWER, rows_of, unit_scale
from torchcream.fitting.eigen import ritz_values, small_gram
from torchcream.fitting.search import Grid
from torchcream.fitting.subspace import SILENT_SHARE, signal_subspace, whitened_chunks
from torchcream.model.manifold import Manifold

# Mean and standard deviation of the Tracy-Widom law for the largest eigenvalue of complex white noise.
_EDGE_MEAN, _EDGE_DEVIATION = -1.771, 0.902
# More eigenvalues than this between the last clear step and the floor are a slope of the noise.
_MOST_FAINT = 2
# An eigenvalue is noise up to this far above the law's mean, which is only asymptotic, plus this many deviations.
_EDGE_MARGIN, _EDGE_DEVIATIONS = 0.25, 4.5
# No subcarrier of noise reaches this many times the edge, if so many values measure its level.
_DECISIVE_EDGES, _LEAST_NOISE_VALUES = 5.0, 20
# On a sloping floor, a step is clear if it is this many times the usual one, and at least this large.
_CLEAR_STEP_FACTOR, _CLEAR_STEP_DB = 2.5, 1.5
# No channel's noise is this far above the median, so such an eigenvalue needs no direction to count.
_STRONG_DB = 20.0
# The chance that noise points somewhere, and the share of a coupled response that still looks like a plane wave.
_FALSE_ALARMS, _PLAIN_SHARE = 1e-3, 0.6
# A direction is looked for in fewer subcarriers than this, and then tested in all.
_SEARCHED_SUBCARRIERS = 100
# From this many channels and snapshots on, only one subcarrier in each of so many parts of the band is decomposed.
_LARGE, _PARTS_OF_BAND = 48, 8
# So many steps find the leading eigenvalues of a few sources, and the next one, at the edge of the noise.
_LANCZOS_STEPS, _LEADING = 20, 6
# Single precision resolves a floor that lies at this share of the largest eigenvalue to about a hundredth.
_SINGLE_RANGE = 1e-5


def count_sources(manifold: Manifold, snapshots: Tensor, snapshot_count: int) -> Tensor:
    """(B,) number of sources in (B, M, P, T) snapshots that stand for `snapshot_count`."""
    return count_and_floor(manifold, snapshots, snapshot_count)[0]


@torch.no_grad()
def count_and_floor(manifold: Manifold, snapshots: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`count_sources`, and (B,) whether all the other eigenvalues are a flat floor of white noise.

    With its j larger neighbours taken out, an eigenvalue λ of white noise σ² lies near the edge e² of the
    Marchenko-Pastur law, e = √(P − j) + √(T − j), and (λ/σ² − e²)/(e·(1/√(P − j) + 1/√(T − j))^⅓) follows the
    Tracy-Widom law. That figure is averaged over the subcarriers.
    """
    if min(snapshots.shape[-2:]) == 1:
        counts = _plane_waves(manifold, snapshots, count, 1)[0][:, 0].long()
        return counts, counts < 0
    values = _eigenvalues(snapshots, manifold.whitener).flip(-1)
    active = (values[..., :1] > SILENT_SHARE * values[..., :1].amax(1, keepdim=True)).double()
    used = active.sum(1).clamp(min=1)
    # Rounding error is not white; the floor hides it.
    values = values.clamp(min=0) + 1e-9 * values[..., :1] + TINY
    length = values.shape[-1]

    taken = torch.arange(length, device=values.device)
    rows, columns = (snapshots.shape[-2] - taken).double(), (count - taken).double()
    noise = values.flip(-1).cumsum(-1).flip(-1) / (rows * columns)
    edge = rows.sqrt() + columns.sqrt()
    standard = (values / noise - edge.square()) / (edge * (rows.rsqrt() + columns.rsqrt()) ** (1 / 3))
    excess = ((standard - _EDGE_MEAN) * active).sum(1) / used
    is_noise = (excess < _EDGE_MARGIN + _EDGE_DEVIATIONS * _EDGE_DEVIATION / used.sqrt()) | (taken == length - 1)
    above_floor = is_noise.int().argmax(-1)

    # Measured noise is rarely white: its eigenvalues slope down, and sources stand out by a step instead.
    levels_db = (10 * values.log10() * active).sum(1) / used
    steps_db = -levels_db.diff()
    stands_out = steps_db > (_CLEAR_STEP_FACTOR * steps_db.median(-1, keepdim=True).values).clamp(min=_CLEAR_STEP_DB)
    last_step = (stands_out * taken[1:] * (taken[1:] <= above_floor[:, None])).amax(-1)
    sloping = (2 * above_floor > length) | ((last_step > 0) & (above_floor - last_step > _MOST_FAINT))
    counts = torch.where(sloping, last_step.clamp(min=1), above_floor)
    counted = taken < counts[:, None]
    unproven = (sloping & (last_step == 0))[:, None]
    strong = (levels_db - levels_db[:, length // 2, None] > _STRONG_DB) & ~unproven
    # The mean hides a source that fills few subcarriers.
    loudest = (values[..., 0] / noise[..., 1] * active[..., 0]).amax(1) / edge[0].square()
    narrowband = (above_floor == 0) & (loudest > _DECISIVE_EDGES) & (rows[1] * columns[1] >= _LEAST_NOISE_VALUES)
    index = indices_where((counted & ~strong).any(1))
    counts, sloping = counts + narrowband, sloping | narrowband
    if len(index) == 0:
        return counts, ~sloping

    # A noisy channel stands out too, but its vector points nowhere.
    most = int(counts[index].max())
    directional, testable = _plane_waves(manifold, rows_of(snapshots, index), count, most)
    kept = (directional | strong[index, :most] | ~(testable | unproven[index])) & counted[index, :most]
    counts = counts.index_copy(0, index, (kept * taken[1 : most + 1]).amax(-1))
    return counts, ~sloping & (counts == above_floor)


def _eigenvalues(snapshots: Tensor, whitener: Tensor | None) -> Tensor:
    """(B, M or fewer, min(P, T)) ascending eigenvalues of the whitened snapshots."""
    if whitener is None or whitener.ndim == 3:
        # The subcarriers are whitened alike, so only the chosen ones need be.
        chunks = whitened_chunks(_strongest_subcarriers(snapshots), whitener)
    else:
        chunks = (_strongest_subcarriers(data) for data in whitened_chunks(snapshots, whitener))
    return torch.cat([_eigenvalues_of(data) for data in chunks])


def _eigenvalues_of(data: Tensor) -> Tensor:
    """Of large data with few sources in white noise, only the leading ones are found, and the rest get their mean."""
    outputs, count = data.shape[-2:]
    if data.dtype == torch.complex128 or min(outputs, count) < _LARGE:
        return eigenvalues(small_gram(data))
    for dtype in (torch.complex64, torch.complex128):
        own = data.to(dtype)
        gram = own @ own.mH if outputs <= count else own.mH @ own
        leading, others = ritz_values(gram, _LANCZOS_STEPS)[..., -_LEADING:].double(), gram.shape[-1] - _LEADING
        mean = (diagonal(gram).double().sum(-1, keepdim=True) - leading.sum(-1, keepdim=True)) / others
        if (mean >= _SINGLE_RANGE * leading[..., -1:]).all():
            break
    edge = mean * (outputs**0.5 + count**0.5) ** 2 / max(outputs, count)
    if ((leading[..., 1:2] / (edge.clamp(min=0) + TINY)).mean(1) < 1).all():
        return torch.cat([mean.expand(-1, -1, others), leading], -1)
    return eigenvalues(gram).double()


def _strongest_subcarriers(data: Tensor) -> Tensor:
    """Of large (B, M, P, T) data, the strongest subcarrier in each part of the band, because eigenvalues are dear.

    The choice does not bias the test: the power of white noise is independent of its eigenvalues' ratios.
    """
    width = data.shape[1] // _PARTS_OF_BAND
    if min(data.shape[-2:]) < _LARGE or width < 2:
        return data
    powers = energy(data.flatten(2))
    if not (powers.isfinite().all() and powers.amax(1).min() > LEAST_SINGLE_POWER):
        powers = energy((data * unit_scale(data)).flatten(2))
    powers = pad(powers, (0, -data.shape[1] % width), value=-1).unflatten(1, (-1, width))
    chosen = powers.argmax(-1) + width * torch.arange(powers.shape[1], device=data.device)
    return data[torch.arange(len(data), device=data.device)[:, None], chosen]


def _plane_waves(manifold: Manifold, snapshots: Tensor, count: int, rank: int) -> tuple[Tensor, Tensor]:
    """(B, R) whether each eigenvector's subcarriers agree on a direction, and whether a source's surely would."""
    subspace = signal_subspace(snapshots, rank, manifold.whitener, count, False)
    step = 1 + snapshots.shape[1] // _SEARCHED_SUBCARRIERS
    grid, used = Grid(manifold.every(step)), subspace.active.sum(1, keepdim=True).clamp(min=1).double()
    best = grid.beam_power(subspace.basis[:, ::step].transpose(1, 2).flatten(0, 1)[:, :, None]).argmax(-1)
    responses = manifold.response(grid.points[best].unflatten(0, (-1, rank)))
    share = power(torch.linalg.vecdot(responses, subspace.basis)) / energy(responses)

    def significant(mean_evidence: Tensor) -> Tensor:
        """For a random vector, −(P − 1)·log(1 − share) is exponential with mean 1."""
        return (
            torch.special.gammaincc(used, (manifold.outputs - 1) * used * mean_evidence) * len(grid.points)
            < _FALSE_ALARMS
        )

    # The R-th vector mixes R sources, and coupling takes some of each away from the plain response.
    least_share = _PLAIN_SHARE / torch.arange(1, rank + 1, device=used.device)
    return significant(-torch.log1p(-share.clamp(max=1 - 1e-9)).sum(1) / used), significant(least_share)
