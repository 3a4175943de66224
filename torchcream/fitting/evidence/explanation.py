"""One way to explain some captures, and how well it does."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, inner, inverse, power, residual_rows
from torchcream._records import Batched
from torchcream.fitting.evidence.likelihood import Assessment
from torchcream.fitting.evidence.narrowband import absence_refund
from torchcream.fitting.evidence.samples import Samples
from torchcream.fitting.priors import dispersion_of, within_noise
from torchcream.model.chart import Chart

# The test of the residual's shape costs J²·P for each subcarrier. It takes as many as fit in this budget.
_SHAPE_BUDGET = 2**22
FEWEST_FOR_A_SHAPE = 3
"""Of snapshots, for the noise at one subcarrier to have a shape that can be tested."""
# With fewer snapshots than this for each channel, a missing source hardly shows in the tests.
_TESTING_SNAPSHOTS = 2
# One subcarrier's spread has the tail of a gamma variable. Times its mean, plus the margin, is far beyond any chance.
_OUTLYING_FACTOR, _OUTLYING_MARGIN = 3.0, 25.0
# A subcarrier counts a source from a strength of about 10, so one whose mean is twice that is missed at few.
_FAINT_STRENGTH = 20.0


@dataclass(frozen=True)
class Goodness(Batched):
    """Figures of one explanation for b captures, each (b,) unless stated.

    Two tests say whether noise accounts for what is left. The leak is the signal's power outside the responses'
    span, ‖P⊥·V‖². The spread is how far the rest of the covariance is from a multiple of the identity,
    T·(trace E²/σ⁴ − n)/2 for the n = P − K dimensions E. Each is compared with what noise would give.
    """

    cost: Tensor
    rank_cost: Tensor
    leak: Tensor
    expected_leak: Tensor
    spread: Tensor
    expected_spread: Tensor
    loud_subcarriers: Tensor
    subcarriers: Tensor
    pooled: Tensor
    """Whether the spread is taken across the subcarriers, and so is the only sign of a model's error."""
    has_outlier: Tensor
    """Whether one subcarrier's spread is beyond chance by itself. The sum over many would hide that."""
    rank: Tensor
    """The largest at any subcarrier."""
    misfit: Tensor
    """The leak over what noise accounts for, with the noise measured apart from the leak."""
    tests_noise: Tensor
    """Whether there are snapshots enough to tell one more source from noise."""
    explained: Tensor
    """The share of the signal's power that lies in the span."""
    noise_db: Tensor
    """What is left in each dimension, as a mean over the subcarriers."""
    cancellation_db: Tensor
    """How far the strongest source's power exceeds that of all together."""
    strength: Tensor
    """(b, K) rise of the leak without each source."""
    power_db: Tensor
    """(b, K)."""

    @property
    def fits(self) -> Tensor:
        return within_noise(self.leak, self.expected_leak.clamp(min=1)) & self.is_white

    @property
    def is_white(self) -> Tensor:
        return self.is_mostly_white & ~self.has_outlier

    @property
    def is_mostly_white(self) -> Tensor:
        return within_noise(self.spread, self.expected_spread.clamp(min=1))

    @property
    def unevenness(self) -> Tensor:
        """The spread over what noise accounts for."""
        return self.spread / self.expected_spread.clamp(min=1)

    @property
    def weakest_db(self) -> Tensor:
        return torch.nn.functional.pad(self.power_db, (0, 1), value=torch.inf).amin(-1)

    @property
    def leak_share(self) -> Tensor:
        return 1 - self.explained

    @property
    def excess_leak(self) -> Tensor:
        """The share of the signal that lies outside the span, beyond what noise puts there."""
        return self.leak_share * torch.where(self.pooled, 1, 1 - self.expected_leak / (self.leak + TINY))

    @property
    def leak_dispersion(self) -> Tensor:
        """The factor on the variance of the directions."""
        by_leak = dispersion_of(self.leak, self.expected_leak, self.loud_subcarriers)
        # The spread over the band is M divided by the error's rank, but what moves a direction repeats up to M times.
        by_spread = (
            dispersion_of(self.spread, self.expected_spread, 1.0).square().minimum(self.subcarriers.clamp(min=1))
        )
        return torch.where(self.pooled, by_spread, by_leak)

    @property
    def dispersion(self) -> Tensor:
        """How many times too sure of itself the likelihood is."""
        by_spread = dispersion_of(self.spread, self.expected_spread, torch.where(self.pooled, 1, self.subcarriers))
        return torch.where(self.pooled, by_spread, torch.maximum(self.leak_dispersion, by_spread))


def goodness_of(samples: Samples, responses: Tensor, found: Assessment, fitted: Tensor) -> Goodness:
    """For (b, M, K, P) responses, of which (b,) `fitted` real unknowns were fitted."""
    sources, outputs = responses.shape[-2:]
    whitened = responses if found.scale is None else responses * found.scale[:, :, None]
    residual, amplitudes = residual_rows(whitened, found.rows)
    leaks, count = energy(residual.flatten(2)), samples.count[:, None]
    expected = (found.values - fitted / 2).clamp(min=0)
    # The leak is part of σ². Without it, σ² is that of the snapshots which the signal leaves free.
    clean = 1 - leaks / (count * (outputs - found.rank))
    clean = torch.where(count > found.rank, clean.clamp(min=1e-12) * count / (count - found.rank).clamp(min=1), 1)
    gram = inner(whitened, whitened)
    # A row of V stands for the signal power (b − σ²)·|amplitude|², and has the energy T·(b − σ²)²/(b·σ²).
    variance = found.noise_variance[..., None]
    signal = found.eigenvalues * variance / (count[..., None] * (found.eigenvalues - variance).clamp(min=TINY))
    signal = torch.where(found.used, signal, 0)
    powers = ((power(amplitudes) * signal[:, :, None]).sum(-1) * diagonal(gram)).sum(1) / outputs
    together = (torch.where(found.used, found.eigenvalues - variance, 0)).sum((1, 2)) / outputs
    noise = (found.noise_variance * clean * samples.active).sum(1, keepdim=True)
    subcarriers = samples.active.sum(1).double()
    levels = (
        found.noise_variance.log()
        if found.scale is None
        else found.noise_variance.log() - 2 * found.scale.log().mean(-1)
    )
    spreads, expected_spreads = _spreads(samples, found, sources)
    # A calibration's error, which is allowed to leak, also adds one large eigenvalue to what is left.
    allowed = found.values - found.rank.sum(1) * (outputs - sources)
    allowed = allowed.square() / (samples.count * found.repeats.clamp(min=1))
    spread, expected_spread = spreads.sum(1), expected_spreads.sum(1) + allowed
    limits = _OUTLYING_FACTOR * expected_spreads + _OUTLYING_MARGIN + allowed[:, None]
    pooled = (subcarriers > 0) & samples.is_whole & (samples.factor.shape[2] < FEWEST_FOR_A_SHAPE)
    misfit = torch.where(expected >= 1, (leaks / clean).sum(1) / expected, 1)
    strengths = energy(amplitudes) / diagonal(inverse(gram)) if sources else leaks[..., None][..., :0]
    refund = absence_refund(found, strengths, samples.count) if sources > 1 else 0
    return Goodness(
        found.cost - refund,
        found.rank_cost - refund,
        leaks.sum(1),
        expected,
        spread,
        expected_spread,
        loud_subcarriers=found.repeats,
        subcarriers=subcarriers,
        pooled=pooled,
        has_outlier=(spreads > limits).any(1) & ~pooled,
        rank=found.rank.amax(1),
        misfit=torch.where(pooled, spread / expected_spread.clamp(min=1), misfit),
        tests_noise=samples.count > _TESTING_SNAPSHOTS * outputs,
        explained=1 - leaks.sum(1) / (energy(found.rows.flatten(1)) + TINY),
        noise_db=4.343 * (levels * samples.active).sum(1) / subcarriers.clamp(min=1),
        strength=strengths.sum(1),
        cancellation_db=10 * (torch.nn.functional.pad(powers, (0, 1)).amax(-1) / (together + TINY) + TINY).log10(),
        power_db=10 * (powers / (noise + TINY) + 1e-10).log10(),
    )


def outside_rows(samples: Samples, found: Assessment, subcarriers: slice = slice(None)) -> Tensor:
    """(b, M, J, P) whitened rows of the covariance's factor, with the responses' span taken out."""
    rows, vectors = samples.factor[:, subcarriers], found.vectors[:, subcarriers]
    if found.scale is not None:
        rows = rows * found.scale.expand_as(samples.powers)[:, subcarriers, None]
    return rows - (rows @ vectors.mH) @ vectors


def _spreads(samples: Samples, found: Assessment, sources: int) -> tuple[Tensor, Tensor]:
    """The spread and its mean for noise: (b, m) at the subcarriers that are tested, or (b, 1) for all together."""
    _, subcarriers, length, outputs = samples.factor.shape
    if not samples.is_whole:
        return torch.zeros_like(found.cost)[:, None], torch.zeros_like(found.cost)[:, None]
    if length < FEWEST_FOR_A_SHAPE:
        return _spread_over_the_band(samples, found, sources)
    part = slice(None, None, 1 + subcarriers * length**2 * outputs // _SHAPE_BUDGET)
    rows, active, left = outside_rows(samples, found, part), samples.active[:, part], outputs - sources
    gram, floor = inner(rows, rows), samples.floor[:, part]
    trace = diagonal(gram).sum(-1)
    squares = (energy(gram.flatten(2)) + 2 * floor * trace + left * floor.square()) / (trace / left + floor).square()
    count = samples.count[:, None]
    return active * count * (squares - left) / 2, active * (left**2 - 1) / (1 + 1 / (count * left)) / 2


def _spread_over_the_band(samples: Samples, found: Assessment, sources: int) -> tuple[Tensor, Tensor]:
    """A single snapshot's residual has no shape. But noise differs from one subcarrier to the next and a model's
    error does not, so the subcarriers stand in for snapshots, with the leading response's phases taken out.
    """
    rows, left = outside_rows(samples, found), samples.factor.shape[-1] - sources
    if sources:
        rows = rows * found.vectors[:, :, :1].conj() * (power(found.vectors[:, :, :1]) + TINY).rsqrt()
    rows = (rows * (samples.active[..., None] * (energy(rows) + TINY).rsqrt())[..., None]).flatten(1, 2)
    count = (samples.active.sum(1, keepdim=True) * samples.factor.shape[2]).clamp(min=1).double()
    squares = energy((rows.mT @ rows.conj()).flatten(1))[:, None] * (left / count).square()
    return count * (squares - left) / 2, (left**2 - left) / 2 + 0 * count


@dataclass(frozen=True)
class Explanation(Goodness):
    """K sources, with some terms and a model of the noise, fitted to the captures `index` of a batch."""

    index: Tensor
    """(b,) ascending, so that a full one stands for the batch as it is."""
    coordinates: Tensor
    """(b, K, A)."""
    covariance: Tensor
    """(b, K·A, K·A)."""
    penalty: Tensor
    """What its unknowns cost in the evidence."""
    parameters: Tensor
    """(b, U) of the terms."""
    variances: Tensor
    """(b, G) of their priors."""
    determined: Tensor
    """(b, G) how many parameters of each prior the data determine."""
    noise: Tensor
    """(b, n) parameters of the noise."""
    fit_dispersion: Tensor
    """What the fit divided the misfit by."""
    iterations: Tensor
    converged: Tensor
    variance: Tensor
    """Of the directions, summed over the sources and their axes."""
    overreaches: Tensor
    """Whether its terms may have moved the directions for a wrong reason; see `credibility.py`."""
    gain_error: Tensor
    phase_error: Tensor
    """RMS of the channels' logarithmic gains, and of their phases in radians; 0 without that term."""
    has_range: bool
    has_channels: bool

    @property
    def sources(self) -> int:
        return self.coordinates.shape[1]

    @property
    def charges(self) -> Tensor:
        """All that the evidence charges it for its unknowns."""
        return self.penalty + self.rank_cost

    @property
    def terms(self) -> int:
        """How many parameters its terms have."""
        return self.parameters.shape[1]

    @property
    def is_faint(self) -> Tensor:
        """Whether most subcarriers hold too little to count, and what the others hold is weak."""
        weakest = torch.nn.functional.pad(self.strength, (0, 1), value=torch.inf).amin(-1)
        return weakest < _FAINT_STRENGTH * self.subcarriers

    def score(self, dispersion: Tensor | float = 1.0) -> Tensor:
        """(b,) negative logarithm of the evidence, with the likelihood tempered by a `dispersion`."""
        return (self.cost / dispersion + self.penalty).nan_to_num(torch.inf, torch.inf, torch.inf)


def direction_variance(chart: Chart, covariance: Tensor) -> Tensor:
    """(b,) from a (b, K·A, K·A) covariance."""
    return diagonal(chart.own_blocks(covariance))[..., : chart.direction_axes].sum((1, 2))


def range_gain(rows: Tensor, data: Tensor) -> Tensor:
    """(b,) the most that a range for one source would lower the leak of (b, M, R, P) data, to first order.

    `rows` is (b, M, K, 1 + A, P): the responses of far sources and their derivatives, the last by the range.
    """
    residual, amplitudes = residual_rows(rows[..., 0, :], data)
    slopes = residual_rows(rows[..., 0, :], rows[..., -1, :])[0]
    pull = torch.linalg.vecdot(slopes, amplitudes.conj() @ residual).real.sum(1)
    return (pull.clamp(min=0).square() / ((energy(slopes) * energy(amplitudes)).sum(1) + TINY)).amax(-1)
