"""The fit of calibrations, of the blind impedance and of the bound, which differ in the unknowns that are held.

| the unknowns of | are | and are shared by |
| --- | --- | --- |
| a source | its coordinates, along the axes that are `free` | the subcarriers of its capture |
| a frequency | the coefficients of terms that are free there | the captures |
| the array | the parameters of smooth terms, under their priors | the subcarriers and the captures |

B problems are solved side by side, and each may have many captures.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchcream._algebra import TINY, energy, inner, residual_rows
from torchcream._devices import chunk_length
from torchcream.fitting.descent import LONGEST_STEP_BEAMWIDTHS, Descent, Step, Stopping, Unknowns, descend
from torchcream.fitting.equations import Normal, products
from torchcream.fitting.priors import LONGEST_TERM_STEP, Posterior, Prior, dispersion_of
from torchcream.model.manifold import Manifold
from torchcream.model.terms.chain import Chain, Responses

# The priors' variances and the dispersion are updated this often on each linearisation, which costs far more.
_ROUNDS = 2
# The priors have settled when their next update promises less evidence than this.
_SETTLED_EVIDENCE = 0.25
# A step that removes this many times the misfit that it leaves starts far from the minimum.
_FAR_FALL = 0.5
# The rounding error of a misfit, as a share of the data's power.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Captures:
    """C captures of one array with K sources each, in each of B problems, given by their signal subspaces."""

    manifold: Manifold
    data: Tensor
    """(B, C, M, R, P) signal vectors, scaled to errors of unit variance."""
    coordinates: Tensor
    """(B, C, K, A) known, or a first guess."""
    free: tuple[int, ...]
    """Which of the A axes are unknown."""
    knots: Tensor
    """(M,) index of the frequency whose free coefficients serve each subcarrier."""
    noise_known: bool

    def captures(self, index: Tensor | slice) -> Self:
        return replace(self, data=self.data[:, index], coordinates=self.coordinates[:, index])

    def chunks(self, rows_each: int) -> Iterator[Self]:
        """So few captures at a time that `rows_each` vectors for each source stay small."""
        bytes_each = 16 * rows_each * self.data[:, 0, :, :1].numel() * max(1, self.coordinates.shape[2])
        size = chunk_length(bytes_each, self.data.device, 2**25)
        count = self.data.shape[1]
        return (self.captures(slice(first, first + size)) if size < count else self for first in range(0, count, size))

    @property
    def rows(self) -> Tensor:
        """(B·C, M, R, P)."""
        return self.data.flatten(0, 1)

    @property
    def unknowns(self) -> int:
        return self.coordinates[0, ..., 0].numel() * len(self.free)


@dataclass(frozen=True)
class Point(Unknowns):
    local: Tensor
    """(B, F, Q) complex coefficients of each frequency."""
    moves: Tensor
    """(B, U) the array's parameters, and then the changes of the free coordinates."""
    variances: Tensor
    """(B, G) of the priors."""
    dispersion: Tensor
    """(B,) what the misfit is divided by."""

    def halfway_to(self, other: Self) -> Self:
        return replace(self, local=(self.local + other.local) / 2, moves=(self.moves + other.moves) / 2)


@dataclass(frozen=True)
class FitStep(Step):
    penalty: Tensor
    """(B,) what the unknowns cost in the evidence, at the proposed point."""
    fitted: Tensor
    """(B,) how many real unknowns the data determine."""


class Problem:
    """B independent fits to groups of captures. Each group has its own chain, with the same kinds of terms."""

    def __init__(self, groups: Sequence[Captures], chains: Sequence[Chain], knots: int = 1) -> None:
        self.groups, self.chains, self.knots = groups, chains, knots
        self.chain = chains[0]
        self.shared = self.chain.shared_size
        self.unknowns = self.shared + sum(group.unknowns for group in groups)
        self.prior = Prior(self.chain, self.unknowns)
        self.batch, self.device = len(groups[0].coordinates), self.chain.manifold.device
        scales = sum(getattr(term, "scales", 0) for term in self.chain.terms)
        self.local_unknowns = knots * (self.chain.local_size - scales)
        """Complex ones that the data can determine."""

    @property
    def values(self) -> Tensor:
        """(B,) complex values that are left once the sources' amplitudes are fitted. Noise adds 1 for each."""
        counts = [
            (group.data != 0).any(-1).sum((1, 2, 3)) * (group.data.shape[-1] - group.coordinates.shape[2])
            for group in self.groups
        ]
        return torch.stack(counts).sum(0).double()

    @property
    def power(self) -> Tensor:
        """(B,) of the data."""
        return torch.stack([energy(group.data.flatten(1)) for group in self.groups]).sum(0)

    def part(self, index: Tensor) -> Self:
        """The problems `index` alone."""
        if len(index) == self.batch:
            return self
        part = copy.copy(self)
        part.groups = [replace(one, data=one.data[index], coordinates=one.coordinates[index]) for one in self.groups]
        part.batch = len(index)
        return part

    def neutral(self) -> Point:
        """The ideal array, and the groups' own coordinates."""
        moves = torch.zeros(self.batch, self.unknowns, dtype=torch.float64, device=self.device)
        local = self.chain.neutral().repeat(self.batch, self.knots, 1)
        return Point(local, moves, self.prior.first_variances(self.batch), moves.new_ones(self.batch))

    def parts(self, point: Point, rows_each: int) -> Iterator[tuple[Captures, Chain, slice]]:
        """The captures at their moved coordinates, a few at a time, with their chain and their place in `moves`."""
        first = self.shared
        for whole, chain in zip(self.groups, self.chains, strict=True):
            for group in whole.chunks(rows_each):
                own = slice(first, first + group.unknowns)
                first, coordinates = own.stop, group.coordinates.clone()
                moves = point.moves[:, own].reshape(*coordinates.shape[:3], len(group.free))
                coordinates[..., list(group.free)] += moves
                yield replace(group, coordinates=coordinates), chain, own

    def responses(self, point: Point, group: Captures, chain: Chain, slopes: bool = False) -> Responses:
        """Of the group's B·C captures. Either B or C is 1."""
        shared = point.moves[:, : self.shared]
        return chain.responses(group.coordinates.flatten(0, 1), point.local[:, group.knots], shared, slopes)

    def cost(self, point: Point) -> Tensor:
        """(B,) negative log-likelihood, without the priors."""
        costs = [
            energy(residual_rows(self.responses(point, group, chain).values, group.rows)[0].reshape(self.batch, -1))
            for group, chain, _ in self.parts(point, 8)
        ]
        return torch.stack(costs).sum(0)

    def linearise(self, point: Point) -> Normal:
        size, shared, batch = self.chain.local_size, self.shared, self.batch
        own = point.local.new_zeros(batch, self.knots, size, size)
        cross = own.new_zeros(batch, self.knots, size, self.unknowns + 1)
        real = point.moves.new_zeros(batch, self.unknowns + 1, self.unknowns + 1)
        rows_each = sum(term.size for term in self.chain.terms) + 4
        for group, chain, place in self.parts(point, rows_each):
            responses = self.responses(point, group, chain, slopes=True)
            among_real, local, mixed = products(chain, responses, group.rows, list(group.free))
            captures = group.coordinates.shape[1]
            if len(self.groups) == 1 and self.groups[0].coordinates.shape[1] == 1 and not size:
                real = among_real
                continue
            # Where each capture's unknowns lie among all: the array's, its own sources', and the last column.
            every = torch.arange(self.unknowns + 1, device=self.device)
            sources = every[place].view(captures, group.unknowns // captures)
            where = torch.cat([every[:shared].expand(captures, -1), sources, every[-1:].expand(captures, -1)], 1)
            cells = (where[:, :, None] * len(every) + where[:, None]).flatten()
            real.view(batch, -1).index_add_(1, cells, among_real.reshape(batch, -1))
            if size:
                pooled = local.unflatten(0, (batch, captures)).permute(0, 2, 3, 1, 4).flatten(3)
                own.index_add_(1, group.knots, inner(pooled, pooled))
                mixed = mixed.unflatten(0, (batch, captures)).permute(0, 2, 3, 1, 4).flatten(3)
                spread = cross.new_zeros(*mixed.shape[:3], len(every)).index_add_(3, where.flatten(), mixed)
                cross.index_add_(1, group.knots, spread)
        return Normal(own, cross, real[:, :-1], real[:, -1, -1])

    def solve(self, start: Point, stop: Stopping) -> Descent[Point, FitStep]:
        """The nearest minimum. The priors' variances and the dispersion follow the data."""
        return descend(partial(self._propose, stop=stop), start, torch.arange(self.batch, device=self.device), stop)

    def posterior(self, point: Point) -> tuple[Normal, Posterior]:
        """The equations at a point, and the posterior of its real unknowns."""
        normal = self.linearise(point)
        return normal, self.prior.posterior(normal.reduced()[1], point.moves, point.variances, point.dispersion)

    def _propose(self, index: Tensor, point: Point, stop: Stopping) -> tuple[Point, FitStep]:
        part, prior = self.part(index), self.prior
        values, misfit_rounding = part.values, _ROUNDING * part.power
        normal = part.linearise(point)
        follow, equations, local_fall = normal.reduced()
        variances, dispersion, unsettled = point.variances, point.dispersion, torch.zeros_like(point.dispersion)
        posterior = prior.posterior(equations, point.moves, variances, dispersion)
        for _ in range(_ROUNDS if prior.largest.numel() else 1):
            left = values - self.local_unknowns - posterior.determined.sum(-1) / 2
            remaining = (normal.misfit - local_fall - posterior.misfit_fall).clamp(min=0)
            dispersion = self._dispersion(remaining, left, misfit_rounding)
            learned, unsettled = prior.learned_variances(posterior, point.moves, variances)
            # Far from the minimum, a step is partly the linearisation's error. A prior that grew to allow it would
            # let the terms run off to where they cancel each other.
            is_far = posterior.misfit_fall > _FAR_FALL * remaining
            held = learned.minimum(variances.maximum(prior.first_variances(1)))
            variances = torch.where(is_far[:, None], held, learned)
            posterior = prior.posterior(equations, point.moves, variances, dispersion)

        length = part._step_share(posterior.step)
        step = length[:, None] * posterior.step
        following = (follow[..., :-1] @ step[:, None, :, None].to(follow.dtype))[..., 0]
        change = length[:, None, None] * follow[..., -1] - following
        proposal = Point(point.local + change, point.moves + step, variances, dispersion)

        prior_cost, end_cost = prior.cost(point.moves, variances), prior.cost(point.moves + posterior.step, variances)
        gain = (posterior.misfit_fall + local_fall) / dispersion + prior_cost - end_cost
        rounding = misfit_rounding / dispersion
        if stop.is_exact:
            last = gain < stop.deviations**2
        else:
            # A step of n standard deviations lowers the cost by n²/2.
            repetition = part._repetition(normal.misfit - posterior.misfit_fall, values, dispersion)
            last = gain < stop.deviations**2 * repetition + rounding
        last &= unsettled < _SETTLED_EVIDENCE
        return proposal, FitStep(
            cost=normal.misfit / point.dispersion + prior.cost(point.moves, point.variances),
            ceiling=normal.misfit / dispersion + prior_cost + rounding,
            last=last | ~normal.misfit.isfinite(),
            penalty=end_cost + posterior.occam,
            fitted=posterior.determined.sum(-1),
        )

    def _repetition(self, misfit: Tensor, values: Tensor, dispersion: Tensor) -> Tensor | int:
        """(B,) what the variances will be multiplied by, because a misfit repeats across the band.

        Terms may yet remove the misfit, so a fit that has any goes on as if it did not repeat.
        """
        if self.chain.terms or not self.groups[0].noise_known:
            return 1
        heard = torch.cat([(group.data != 0).any(-1).any(-1).sum(2) for group in self.groups], 1)
        return (dispersion_of(misfit, values, heard.double().mean(1)) / dispersion).clamp(min=1)

    def _dispersion(self, misfit: Tensor, left: Tensor, rounding: Tensor) -> Tensor:
        if self.groups[0].noise_known:
            return dispersion_of(misfit, left, 1.0)
        # The rows' scale is arbitrary, so the misfit itself measures the noise.
        return torch.where(left >= 1, (misfit + rounding) / left, 1).clamp(min=TINY)

    def _step_share(self, step: Tensor) -> Tensor:
        """(B,) share of a step over which the linearisation can be trusted."""
        lengths = [step.new_ones(len(step), 1), step[:, : self.shared].abs() / LONGEST_TERM_STEP]
        first = self.shared
        for group in self.groups:
            moves = step[:, first : first + group.unknowns].reshape(*group.coordinates.shape[:3], len(group.free))
            beamwidths = moves / group.manifold.chart.beamwidth[list(group.free)]
            lengths.append(beamwidths.norm(dim=-1).flatten(1) / LONGEST_STEP_BEAMWIDTHS)
            first += group.unknowns
        return 1 / torch.cat(lengths, 1).amax(1)
