"""From each capture's winning explanation to its solution: error bars, reliability, doubts and gradients."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._algebra import TINY, diagonal
from torchcream._devices import indices_where
from torchcream.estimators.joint.banded import banded_solution, greatest_band
from torchcream.estimators.joint.call import Call
from torchcream.estimators.result import Solution
from torchcream.fitting.evidence.banded import BandedOrigin
from torchcream.fitting.evidence.causes import DOUBTS, causes_of, marks
from torchcream.fitting.evidence.explanation import Explanation
from torchcream.fitting.evidence.hypothesis import Hypothesis
from torchcream.fitting.evidence.ledger import Ledger
from torchcream.fitting.evidence.noise import ChannelLevels, DiffuseField
from torchcream.fitting.evidence.refinement import refined
from torchcream.fitting.evidence.verdict import (
    Rivals,
    is_blurred,
    is_crowded,
    is_detected,
    is_sharp,
    may_be_ghost,
    separate,
    without_needless_range,
)
from torchcream.fitting.votes import LEAST_VOTES, Talkers
from torchcream.model.pairs import widen

# Beyond about 35° RMS, channel phases leave a beam so ragged that its highest lobe can be anywhere.
_WILD_PHASE_RAD = 0.61
# Errors this large, 10° or 1.5 dB RMS, are worth a look for channels that are swapped or deaf.
_SUSPICIOUS_ERROR = 0.17
# Such phases leave this much of the signal in the responses. Whitening a diffuse field magnifies what lies outside.
_LEAST_EXPLAINED, _LEAST_EXPLAINED_IF_DIFFUSE = 0.69, 0.5
# A talker with less of the leading one's density of votes may be an echo.
_RELIABLE_DENSITY = 0.55


class Outcome:
    """Makes solutions that can all be joined: each has the range as a coordinate, and the widest band."""

    def __init__(self, call: Call, near_field: bool | None, gradients: bool) -> None:
        manifold = self.manifold = call.manifold
        self.snapshots, self.counts, self.offsets = call.snapshots, call.counts, call.offsets
        self.frequency_error = call.frequency_error
        self.stop, self.forced_near, self.gradients = call.stop, bool(near_field), gradients
        self.exact, self.chart = call.snapshots.dtype == torch.complex128, manifold.near().chart
        self.band = greatest_band(manifold)
        terms = [kind(manifold.model).name for kind in call.kinds]
        self.names = ("banded", *terms, "range", ChannelLevels.name, DiffuseField.name, "offsets", "votes")

    def blank(self, sources: int) -> Solution:
        """Room for the whole batch."""
        batch = len(self.snapshots)
        coordinates = self.counts.new_zeros(batch, sources, self.chart.axes)
        solution = Solution.uncoupled(coordinates, len(self.manifold.wavenumbers))
        solution = replace(
            solution,
            covariance=torch.diag_embed(coordinates.flatten(1)),
            misfit=self.counts * 0,
            mismatch=~solution.converged,
            reliable=coordinates[..., 0] > 0,
            power_db=coordinates[..., 0],
        )
        return self._joinable(solution, torch.arange(batch, device=coordinates.device), [])

    def _joinable(self, solution: Solution, index: Tensor, names: Sequence[str]) -> Solution:
        coordinates, covariance = solution.coordinates, solution.covariance
        assert covariance is not None
        batch, sources, axes = coordinates.shape
        if axes < self.chart.axes:
            coordinates = pad(coordinates, (0, 1))
            covariance = pad(covariance.reshape(batch, sources, axes, sources, axes), (0, 1, 0, 0, 0, 1))
            covariance = covariance.flatten(3).flatten(1, 2)
        elif not self.forced_near:
            coordinates, covariance = without_needless_range(self.chart, coordinates, covariance)
        flags = dict.fromkeys(names, index >= 0)
        flags |= {
            "banded": solution.band > 1,
            "range": (coordinates[..., -1] > 0).any(-1),
            "offsets": self.offsets[index],
        }
        return replace(
            solution,
            coordinates=coordinates,
            covariance=covariance,
            coupling=widen(solution.coupling, self.band),
            kept=torch.stack([flags.get(name, index < 0) for name in self.names], -1),
            term_names=self.names,
            doubts=marks(index, {}) if solution.doubts is None else solution.doubts,
            culprits=index.new_zeros(batch, 2) if solution.culprits is None else solution.culprits,
        )

    def of_banded(self, origin: BandedOrigin, rows: Tensor) -> Solution:
        """For some `rows` of a banded fit."""
        origin = origin.part(rows)
        with torch.no_grad():
            origin = origin.persisted(origin.index >= 0)
        return self._joinable(banded_solution(origin.problem, origin.fit, self.exact, self.gradients), origin.index, [])

    def of_talkers(self, talkers: Talkers, index: Tensor, sources: int) -> Solution:
        """The first K talkers of the captures `index`."""
        coordinates, variances = talkers.coordinates[:, :sources], talkers.variances[:, :sources]
        covariance = torch.diag_embed(variances.flatten(1))
        distinct = separate(self.manifold.chart, coordinates, covariance) & (talkers.votes[:, :sources] > LEAST_VOTES)
        solution = replace(
            Solution.uncoupled(coordinates, len(self.manifold.wavenumbers)),
            resolved=distinct.all(-1),
            covariance=covariance,
            misfit=torch.full_like(coordinates[:, 0, 0], torch.nan),
            mismatch=index < 0,
            reliable=distinct & (talkers.density[:, :sources] > _RELIABLE_DENSITY),
            power_db=talkers.power_db[:, :sources],
        )
        return self._joinable(solution, index, ["votes"])

    def of_winners(self, ledger: Ledger, index: Tensor) -> Iterator[tuple[Tensor, Solution, Tensor]]:
        """For each entry that wins somewhere: the captures, their solution, and on which of them it does win."""
        with torch.no_grad():
            winner, unexplained = ledger.choice()
            wild = ledger.figure("phase_error") > _WILD_PHASE_RAD
            size = ledger.figure("phase_error").maximum(ledger.figure("gain_error"))
            clear = ledger.clear_sources()
            rivals = Rivals(ledger, self.chart)
        for number, entry in enumerate(ledger.entries):
            wins = (winner == number)[entry.explanation.index]
            rows = indices_where(wins, self.stop.fixed)
            if len(rows) == 0:
                continue
            explanation = entry.explanation[rows]
            own = index[explanation.index]
            if isinstance(entry.origin, BandedOrigin):
                solution = self.of_banded(entry.origin, rows)
            else:
                solution = self._joinable(self._of_hypothesis(entry.origin, explanation, own), own, entry.names)
            with torch.no_grad():
                trust = self._trust(
                    solution,
                    explanation,
                    entry.origin,
                    rivals,
                    number,
                    unexplained[explanation.index],
                    wild[explanation.index],
                )
                if clear is not None and trust.reliable is not None:
                    place = explanation.power_db.argsort(-1, descending=True).argsort(-1)
                    trust = replace(trust, reliable=trust.reliable & (place < clear[explanation.index, None]))
                if not (self.stop.fixed or own.is_meta):
                    trust = self._with_causes(trust, explanation, size[explanation.index] > _SUSPICIOUS_ERROR, own)
            yield own, trust, wins[rows]

    def _of_hypothesis(self, hypothesis: Hypothesis, explanation: Explanation, index: Tensor) -> Solution:
        coordinates = explanation.coordinates
        if explanation.sources and (self.exact or self.gradients):
            coordinates = refined(hypothesis, explanation, self.snapshots[index], self.exact, self.gradients)
        covariance = explanation.covariance
        if self.manifold.chart.rank < 3:
            # A plane wave's phases go with the frequency times the direction cosines.
            stretch = (self.frequency_error[index, None, None] * explanation.coordinates).flatten(1)
            source = torch.arange(stretch.shape[1], device=index.device) // coordinates.shape[-1]
            covariance = covariance + stretch[:, :, None] * stretch[:, None] * (source[:, None] == source)
        return replace(
            Solution.uncoupled(coordinates, len(self.manifold.wavenumbers)),
            iterations=explanation.iterations,
            converged=explanation.converged,
            covariance=covariance,
            misfit=explanation.misfit,
            mismatch=~explanation.fits,
            reliable=explanation.strength > 0,
            power_db=explanation.power_db,
        )

    def _trust(
        self,
        solution: Solution,
        explanation: Explanation,
        origin: object,
        rivals: Rivals,
        number: int,
        unexplained: Tensor,
        wild: Tensor,
    ) -> Solution:
        """The bars widened by the rivals, and each source's reliability."""
        chart, coordinates, covariance = self.chart, solution.coordinates.detach(), solution.covariance
        assert covariance is not None and solution.mismatch is not None and solution.reliable is not None
        if explanation.sources == 0:
            return solution
        distinct = separate(chart, coordinates, covariance / explanation.fit_dispersion[:, None, None].sqrt())
        distinct &= ~is_blurred(chart, explanation, coordinates) & ~may_be_ghost(explanation)
        rivalry = rivals.of(explanation.index, number, coordinates)
        own = diagonal(covariance).reshape(coordinates.shape)
        widening = pad(rivalry.variances, (0, 1)).nan_to_num(0) / (own + TINY)
        scale = torch.where(own > 0, widening.clamp(min=1), 1).sqrt().flatten(1)
        covariance = covariance * scale[:, :, None] * scale[:, None]

        crowded = is_crowded(explanation, self.manifold.outputs)
        diffuse = isinstance(origin, Hypothesis) and isinstance(origin.noise, DiffuseField)
        # Noise leaks too, and is no sign of anything.
        leaks = (
            explanation.explained < (_LEAST_EXPLAINED_IF_DIFFUSE if diffuse else _LEAST_EXPLAINED)
        ) & ~explanation.fits
        spread = diagonal(chart.own_blocks(covariance))[..., : chart.direction_axes].sum(-1).sqrt()
        unreal = chart.beyond_endfire(coordinates, spread)
        detected = is_detected(explanation) if isinstance(origin, Hypothesis) else solution.resolved[:, None]
        if not isinstance(origin, Hypothesis):
            # With as many coefficients as there are values, the paper's model fits anything.
            detected = detected & (explanation.expected_leak >= 1)[:, None]
        sound = ~(wild | crowded | unexplained | leaks)
        reliable = sound[:, None] & detected & distinct & rivalry.agreed & is_sharp(chart, spread) & ~unreal
        doubts = {
            "phases": wild | (leaks & (explanation.weakest_db > 0) & ~unexplained & (not diffuse)),
            "crowded": crowded,
            "speed": unreal.any(-1),
            "rival": (~rivalry.agreed & detected).any(-1) & sound,
            "unexplained": unexplained,
            "leftover": explanation.is_mostly_white & explanation.has_outlier & sound,
        }
        return replace(
            solution,
            covariance=covariance,
            resolved=(detected & distinct).all(-1) & ~crowded,
            mismatch=solution.mismatch | unexplained | wild,
            reliable=reliable,
            doubts=marks(explanation.index, doubts),
        )

    def _with_causes(self, solution: Solution, explanation: Explanation, suspicious: Tensor, index: Tensor) -> Solution:
        assert solution.reliable is not None and solution.doubts is not None and solution.culprits is not None
        rows = indices_where(suspicious | ~solution.reliable.all(-1) | ~explanation.fits)
        if len(rows) == 0 or explanation.sources == 0:
            return solution
        rank = min(int(explanation.rank[rows].max()), explanation.sources)
        doubts, culprits = causes_of(self.manifold, self.snapshots[index[rows]], max(1, rank))
        # An array whose channels are not where the positions say has no direction that can be trusted.
        scrambled = doubts[:, [DOUBTS.index("swapped"), DOUBTS.index("axes")]].any(-1)
        return replace(
            solution,
            reliable=solution.reliable.index_copy(0, rows, solution.reliable[rows] & ~scrambled[:, None]),
            doubts=solution.doubts.index_copy(0, rows, solution.doubts[rows] | doubts),
            culprits=solution.culprits.index_copy(0, rows, culprits),
        )
