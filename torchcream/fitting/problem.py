"""The one fit. Estimating and calibrating differ only in which of its unknowns are held.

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
from torch.nn.functional import pad

from torchcream._algebra import TINY, energy, inner, residual_rows
from torchcream._devices import chunk_length
from torchcream.fitting.descent import LONGEST_STEP_BEAMWIDTHS, Descent, Step, Stopping, Unknowns, descend
from torchcream.fitting.equations import Normal, products
from torchcream.fitting.priors import (
    LONGEST_TERM_STEP,
    Posterior,
    Prior,
    dispersion_of,
    learned_variances,
    posterior_of,
)
from torchcream.model.manifold import Manifold
from torchcream.model.terms.chain import Chain, Responses

# The priors' variances and the dispersion are updated this often on each linearisation, which costs far more.
_ROUNDS = 2
# The priors and the noise have settled when their next update promises less evidence than this.
_SETTLED_EVIDENCE = 0.25
# A step that removes this many times the misfit that it leaves starts far from the minimum.
_FAR_FALL = 0.5
# A whole descent gains less than this many times what one of its steps promises.
_PROSPECT = 20.0
# The relative rounding error of a cost that is a long sum.
_ROUNDING = 1e-14
# No source has direction cosines longer than 1, but a wrong speed or an array's errors can make it look so by about
# this much. Beyond that, an explanation is charged as by a Gaussian prior.
_BEYOND_ENDFIRE = 0.05


@dataclass(frozen=True)
class Observed:
    """What b captures say about given responses. Figures are (b,)."""

    rows: Tensor
    """(b, M, R, P) signal vectors V, scaled to errors of unit variance."""
    cost: Tensor
    """The negative log-likelihood."""
    values: Tensor
    """The misfit that noise would leave if only the amplitudes were fitted."""
    repeats: Tensor
    """How many subcarriers would repeat an error of the model."""
    rounding: Tensor
    scale: Tensor | None = None
    """(b, 1 or M, P) factor that has whitened the rows."""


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

    def problems(self, index: Tensor) -> Self:
        return replace(self, data=self.data[index], coordinates=self.coordinates[index])

    def captures(self, index: Tensor | slice) -> Self:
        return replace(self, data=self.data[:, index], coordinates=self.coordinates[:, index])

    def chunks(self, rows_each: int) -> Iterator[Self]:
        """So few captures at a time that `rows_each` vectors for each source stay small."""
        bytes_each = 16 * rows_each * self.data[:, 0, :, :1].numel() * max(1, self.coordinates.shape[2])
        size = chunk_length(bytes_each, self.data.device, 2**25)
        count = self.data.shape[1]
        return (self.captures(slice(first, first + size)) if size < count else self for first in range(0, count, size))

    @property
    def unknowns(self) -> int:
        return self.coordinates[0, ..., 0].numel() * len(self.free)

    @property
    def values(self) -> Tensor:
        """(B,) complex values that are left once the sources' amplitudes are fitted."""
        return (self.data != 0).any(-1).sum((1, 2, 3)) * (self.data.shape[-1] - self.coordinates.shape[2])

    def observe(self, responses: Tensor, noise: Tensor) -> Observed:
        """For (B·C, M, K, P) responses."""
        rows = self.data.flatten(0, 1)
        used = (rows != 0).any(-1).double()
        return Observed(
            rows,
            energy(residual_rows(responses, rows)[0].flatten(1)),
            used.sum((1, 2)) * (rows.shape[-1] - responses.shape[2]),
            used.amax(2).sum(1),
            _ROUNDING * energy(rows.flatten(1)) / 10,
        )

    def noise_step(self, observed: Observed, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step of the noise's (B, n) parameters, the fall in cost that it promises, and their Occam factor."""
        none = noise.new_zeros(len(noise))
        return torch.zeros_like(noise), none, none


@dataclass(frozen=True)
class Point(Unknowns):
    local: Tensor
    """(B, F, Q) complex coefficients of each frequency."""
    moves: Tensor
    """(B, U) the array's parameters, and then the changes of the free coordinates."""
    noise: Tensor
    """(B, n) parameters of the noise, if it has any."""
    variances: Tensor
    """(B, G) of the priors."""
    dispersion: Tensor
    """(B,) what the misfit is divided by."""

    def halfway_to(self, other: Self) -> Self:
        return replace(
            self, **{name: (getattr(self, name) + getattr(other, name)) / 2 for name in ("local", "moves", "noise")}
        )


@dataclass(frozen=True)
class FitStep(Step):
    covariance: Tensor
    """(B, S, S) of the free coordinates."""
    penalty: Tensor
    """(B,) what the unknowns cost in the evidence, at the proposed point."""
    fitted: Tensor
    """(B,) how many real unknowns the data determine."""
    determined: Tensor
    """(B, G) the same, for each group of a prior."""


@dataclass(frozen=True)
class Linearised:
    normal: Normal
    observed: Observed
    """Summed over each problem's captures; the rows are the last chunk's."""
    misfit: Tensor
    latest: Observed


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

    def part(self, index: Tensor) -> Self:
        """The problems `index` alone."""
        if len(index) == self.batch:
            return self
        part = copy.copy(self)
        part.groups, part.batch = [group.problems(index) for group in self.groups], len(index)
        return part

    def neutral(self) -> Point:
        """The ideal array, and the groups' own coordinates."""
        moves = torch.zeros(self.batch, self.unknowns, dtype=torch.float64, device=self.device)
        local = self.chain.neutral().repeat(self.batch, self.knots, 1)
        return Point(local, moves, moves[:, :0], self.prior.first_variances(self.batch), moves.new_ones(self.batch))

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
            group.observe(self.responses(point, group, chain).values, point.noise).cost.view(self.batch, -1).sum(1)
            for group, chain, _ in self.parts(point, 8)
        ]
        return torch.stack(costs).sum(0)

    def linearise(self, point: Point) -> Linearised:
        size, shared, batch = self.chain.local_size, self.shared, self.batch
        own = point.local.new_zeros(batch, self.knots, size, size)
        cross = own.new_zeros(batch, self.knots, size, self.unknowns + 1)
        real = point.moves.new_zeros(batch, self.unknowns + 1, self.unknowns + 1)
        totals = point.moves.new_zeros(4, batch)
        rows_each = sum(term.size for term in self.chain.terms) + 4
        for group, chain, place in self.parts(point, rows_each):
            responses = self.responses(point, group, chain, slopes=True)
            observed = group.observe(responses.values, point.noise)
            found = products(chain, responses, observed.rows, observed.scale, list(group.free))
            figures = torch.stack([observed.cost, observed.values, observed.repeats, observed.rounding])
            totals += figures.view(4, batch, -1).sum(-1)
            captures = group.coordinates.shape[1]
            if len(self.groups) == 1 and self.groups[0].coordinates.shape[1] == 1 and not size:
                real = found.shared
                continue
            # Where each capture's unknowns lie among all: the array's, its own sources', and the last column.
            every = torch.arange(self.unknowns + 1, device=self.device)
            sources = every[place].view(captures, group.unknowns // captures)
            where = torch.cat([every[:shared].expand(captures, -1), sources, every[-1:].expand(captures, -1)], 1)
            cells = (where[:, :, None] * len(every) + where[:, None]).flatten()
            real.view(batch, -1).index_add_(1, cells, found.shared.reshape(batch, -1))
            if size:
                pooled = found.local.unflatten(0, (batch, captures)).permute(0, 2, 3, 1, 4).flatten(3)
                own.index_add_(1, group.knots, inner(pooled, pooled))
                mixed = found.cross.unflatten(0, (batch, captures)).permute(0, 2, 3, 1, 4).flatten(3)
                spread = cross.new_zeros(*mixed.shape[:3], len(every)).index_add_(3, where.flatten(), mixed)
                cross.index_add_(1, group.knots, spread)
        totals[2] /= sum(group.coordinates.shape[1] for group in self.groups)
        summed = Observed(observed.rows, *totals)
        return Linearised(Normal(own, cross, real[:, :-1]), summed, real[:, -1, -1], observed)

    def solve(
        self, start: Point, stop: Stopping, learn: bool = True, to_beat: Tensor | None = None
    ) -> Descent[Point, FitStep]:
        """The nearest minimum. With `learn`, the priors' variances and the dispersion follow the data.

        A fit is given up once it has no prospect of getting below its (B,) cost `to_beat`.
        """
        propose = partial(self._propose, stop=stop, learn=learn, to_beat=to_beat)
        return descend(propose, start, torch.arange(self.batch, device=self.device), stop)

    def posterior(self, point: Point) -> tuple[Normal, Posterior]:
        """The equations at a point, and the posterior of its real unknowns."""
        normal = self.linearise(point).normal
        return normal, posterior_of(normal.reduced()[1], point.moves, self.prior, point.variances, point.dispersion)

    def prior_cost(self, moves: Tensor, variances: Tensor) -> Tensor:
        """(B,) of the terms' priors, and of sources beyond endfire."""
        return self.prior.cost(moves, variances) + self._beyond_endfire(moves)[0].square().sum(-1) / 2

    def _beyond_endfire(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        """(B, S) how far each source is beyond, in units of the prior's width, and (B, S, A) the slopes of that."""
        group, chart = self.groups[0], self.chain.manifold.chart
        if chart.rank == 3 or len(self.groups) > 1 or len(group.free) < chart.axes:
            return moves[:, :0], moves[:, :0, None]
        coordinates = group.coordinates.flatten(1, 2)
        coordinates = coordinates + moves[:, self.shared :].reshape(coordinates.shape)
        cosines = coordinates * (torch.arange(chart.axes, device=self.device) < chart.direction_axes)
        length = (cosines.square().sum(-1) + TINY).sqrt()
        beyond, slopes = (length - 1).clamp(min=0), cosines * ((length > 1) / length)[..., None]
        if chart.has_range:
            # A wavefront that curves the other way comes from beyond infinity.
            hollow = (-coordinates[..., -1]).clamp(min=0) / chart.beamwidth[-1]
            both = (beyond.square() + hollow.square() + TINY).sqrt()
            away = pad(-(hollow / chart.beamwidth[-1])[..., None], (chart.direction_axes, 0))
            beyond, slopes = both, (beyond[..., None] * slopes + away) / both[..., None]
        return beyond / _BEYOND_ENDFIRE, slopes / _BEYOND_ENDFIRE

    def _wall(self, moves: Tensor) -> Tensor | None:
        """(B, U, U + 1) equations of the sources that are beyond endfire."""
        beyond, slopes = self._beyond_endfire(moves)
        if beyond.shape[1] == 0:
            return None
        jacobian = pad(torch.diag_embed(slopes.mT).permute(0, 2, 3, 1).flatten(2), (self.shared, 0))
        return jacobian.mT @ torch.cat([jacobian, -beyond[..., None]], -1) / 2

    def _propose(
        self, index: Tensor, point: Point, stop: Stopping, learn: bool, to_beat: Tensor | None
    ) -> tuple[Point, FitStep]:
        part, prior = self.part(index), self.prior
        model = part.linearise(point)
        observed = model.observed
        follow, equations, local_fall = model.normal.reduced()
        wall = part._wall(point.moves)
        variances, dispersion, unsettled = point.variances, point.dispersion, torch.zeros_like(point.dispersion)
        posterior = posterior_of(equations, point.moves, prior, variances, dispersion, wall)
        for _ in range(_ROUNDS if prior.largest.numel() else 1) if learn else ():
            left = observed.values - self.local_unknowns - posterior.determined.sum(-1) / 2
            remaining = (model.misfit - local_fall - posterior.misfit_fall).clamp(min=0)
            dispersion = self._dispersion(remaining, left, observed)
            learned, unsettled = learned_variances(posterior, point.moves, prior, variances)
            # Far from the minimum, a step is partly the linearisation's error. A prior that grew to allow it would
            # let the terms run off to where they cancel each other.
            is_far = posterior.misfit_fall > _FAR_FALL * remaining
            variances = torch.where(
                is_far[:, None], learned.minimum(variances.maximum(prior.first_variances(1))), learned
            )
            posterior = posterior_of(equations, point.moves, prior, variances, dispersion, wall)

        noise_step, noise_fall, noise_occam = part.groups[0].noise_step(model.latest, point.noise)
        length = part._step_share(posterior.step)
        step = length[:, None] * posterior.step
        change = (
            length[:, None, None] * follow[..., -1]
            - (follow[..., :-1] @ step[:, None, :, None].to(follow.dtype))[..., 0]
        )
        proposal = Point(point.local + change, point.moves + step, point.noise + noise_step, variances, dispersion)

        prior_cost, end_cost = (
            part.prior_cost(point.moves, variances),
            part.prior_cost(point.moves + posterior.step, variances),
        )
        gain = (posterior.misfit_fall + local_fall) / dispersion + prior_cost - end_cost
        rounding = observed.rounding / dispersion
        if stop.is_exact:
            last = gain + noise_fall / dispersion < stop.deviations**2
        else:
            # A step of n standard deviations lowers the cost by n²/2. The noise's own parameters are not reported.
            last = gain < stop.deviations**2 * self._repetition(model, posterior, dispersion) + rounding
            unsettled = unsettled + noise_fall / dispersion
        last &= unsettled < _SETTLED_EVIDENCE
        if to_beat is not None:
            last |= observed.cost - _PROSPECT * (posterior.misfit_fall + noise_fall + 1) > to_beat[index]
        return proposal, FitStep(
            cost=observed.cost / point.dispersion + part.prior_cost(point.moves, point.variances),
            ceiling=observed.cost / dispersion + prior_cost + rounding,
            last=last | ~observed.cost.isfinite(),
            covariance=posterior.covariance(slice(self.shared, None)),
            penalty=end_cost + posterior.occam + noise_occam,
            fitted=posterior.determined.sum(-1),
            determined=posterior.determined @ prior.members,
        )

    def _repetition(self, model: Linearised, posterior: Posterior, dispersion: Tensor) -> Tensor | int:
        """(B,) what the variances will be multiplied by, because a misfit repeats across the band.

        Terms may yet remove the misfit, so a fit that has any goes on as if it did not repeat.
        """
        if self.chain.terms or not self.groups[0].noise_known:
            return 1
        repeated = dispersion_of(model.misfit - posterior.misfit_fall, model.observed.values, model.observed.repeats)
        return (repeated / dispersion).clamp(min=1)

    def _dispersion(self, misfit: Tensor, left: Tensor, observed: Observed) -> Tensor:
        if self.groups[0].noise_known:
            return dispersion_of(misfit, left, 1.0)
        # The rows' scale is arbitrary, so the misfit itself measures the noise.
        return torch.where(left >= 1, (misfit + observed.rounding) / left, 1).clamp(min=TINY)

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
