"""The fit of an array model to captures, as a module."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcream._algebra import identity
from torchcream._tensors import as_pairs, copied_to
from torchcream.calibration.identifiability import MOST_REFINED, Checks
from torchcream.calibration.measured import aligned
from torchcream.calibration.references import References, gather
from torchcream.calibration.uncertainty import add_drift, uncertainty_of
from torchcream.errors import OptionError, warn
from torchcream.fitting.descent import Descent, Stopping
from torchcream.fitting.priors import within_noise
from torchcream.fitting.problem import Captures, FitStep, Point
from torchcream.fitting.starts import channel_start, starting_point
from torchcream.fitting.structure import Structure
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration, Uncertainty
from torchcream.model.capture import Capture
from torchcream.model.manifold import Manifold
from torchcream.model.parts import OwnKind
from torchcream.model.terms.chain import Chain
from torchcream.model.terms.channels import DELAY
from torchcream.model.terms.matrices import SectorCoupling
from torchcream.model.terms.physical import PhysicalCoupling
from torchcream.model.terms.positions import PositionErrors

# A smooth calibration also serves this share of its band's width beyond each end, and at least this share of
# the frequency. Its quadratic profiles grow by less than half over that stretch.
_MARGIN_OF_WIDTH, _MARGIN_OF_FREQUENCY = 0.1, 0.005
# It is stored at the references' subcarriers if they are this few, and at this many even steps across its band.
_MOST_STORED, _EVEN_STEPS = 128, 33
# A delay gets more steps, so that none turns a channel by more than this many radians. Interpolation is then 0.1% off.
_LARGEST_TURN, _MOST_STEPS = 0.1, 2049
_MOST_ITERATIONS = 50
# Of the `state_dict`. One without a version is of the first.
_STATE_VERSION = 2
_HELD = ("_problem", "_solved", "_uncertainty")


@dataclass(frozen=True)
class Verdict:
    """What a solved fit says of itself."""

    misfit: float = torch.inf
    noise: float = 0.0
    """The shares of the power that it leaves, and that noise would. A fit that nothing checks has the defaults."""
    cost: float = torch.inf
    """The negative logarithm of its evidence."""
    doubts: Sequence[str] = ()

    def leaves_under(self, factor: float, least_noise: float = 0.0) -> bool:
        return self.misfit < factor * max(self.noise, least_noise)


class CalibrationFit(nn.Module):
    """Holds the unknowns as parameters. Calling it gives the unexplained share of the signal's power.

    Any optimiser can lower that; `solve` does, and `calibration` gives the result. It lives on the captures' device,
    in double precision.

    Args:
        captures: from one array. Their `azimuth_deg` and `elevation_deg` are the known directions, and angles
            that they lack are fitted. Sources are far unless `range_m` says otherwise.
        coupling: `none`, `physical`, `banded`, `impedance`, `gain-phase` or `full`.
        gain_phase: also fit a complex gain for each element, on top of the coupling. `physical` always fits
            each channel's gain, phase and delay.
        position_errors: also fit the elements' positions.
        band, sectors: coefficients L of the banded model, and its sectors of azimuth.
        blind: ignore the known directions.
        sources: K in captures without known directions; by default it is estimated.
        frequency_bins: fit this many frequencies, each to the subcarriers nearest it. By default every
            subcarrier, or 4 bins if the captures' subcarriers differ. `physical` is smooth, and needs no bins.
        pattern: the elements' known pattern, as for `ArrayModel`. The calibration keeps it.
        terms: your own subclasses of `ArrayTerm`, or their dotted names, which are fitted after the coupling.
    """

    def __init__(
        self,
        captures: Capture | Sequence[Capture],
        coupling: str = "impedance",
        *,
        gain_phase: bool = False,
        position_errors: bool = False,
        band: int | None = None,
        sectors: int = 1,
        blind: bool = False,
        sources: int | None = None,
        frequency_bins: int | None = None,
        pattern: str | Callable[..., Tensor] | None = None,
        terms: Sequence[OwnKind] = (),
    ) -> None:
        if coupling == "table":
            raise OptionError('a table has no parameters to descend; calibrate(captures, "table") makes one')
        references = gather(captures, blind, sources, frequency_bins, pattern)
        groups, empty = references.groups, references.empty
        structure = Structure(groups[0].manifold.layout, coupling, gain_phase, band, sectors, own=terms)
        self._set_up(structure, groups, empty, position_errors)
        self._references: References | None = references

    @classmethod
    def _of(cls, structure: Structure, groups: Sequence[Captures], empty: Calibration, position_errors: bool) -> Self:
        """A fit to references that are already gathered."""
        fit = cls.__new__(cls)
        fit._set_up(structure, groups, empty, position_errors)
        return fit

    def _set_up(
        self, structure: Structure, groups: Sequence[Captures], empty: Calibration, position_errors: bool
    ) -> None:
        super().__init__()
        # Sources on the horizon say nothing of heights.
        level = not any(1 in group.free or group.coordinates[..., 1].any() for group in groups)
        self._offset_axes = (2 if level else 3) if position_errors else 0
        self._structure, self._empty, self._references = structure, empty, None
        self._verdict = Verdict()
        self._problem = structure.problem(groups, len(empty.frequencies_hz), empty.band_hz, self._offset_axes)
        self._solved = self._problem.neutral()
        self._uncertainty: Uncertainty | None = None
        self.coefficients = nn.Parameter(as_pairs(self._solved.local[0]))
        """(F, Q, 2) real and imaginary parts at each frequency: the coupling's, then the gains."""
        self.moves = nn.Parameter(self._solved.moves[0].clone())
        """Offsets of the positions in wavelengths, the parameters of `physical`, and changes of the unknown angles
        in radians."""
        self.register_buffer("version", torch.tensor(_STATE_VERSION, device=self.moves.device))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "version" not in state and (moves := state.get(prefix + "moves")) is not None:
            state[prefix + "version"], chain = self.version, self._problem.chain
            for term in chain.terms:
                if isinstance(term, PhysicalCoupling):
                    first = chain.places[term].start
                    state[prefix + "moves"] = torch.cat([moves[:first], term.from_version_1(moves[first:])])
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to(device)` and its kin take the references along with the parameters."""
        before = self.moves.device
        super()._apply(fn, recurse)
        if self.moves.device != before:
            state = {name: value for name, value in vars(self).items() if name in _HELD}
            vars(self).update(copied_to(state, self.moves.device))
        return self

    def forward(self) -> Tensor:
        """The share of the captures' signal power that the model leaves unexplained."""
        return (self._problem.cost(self._point()) / self._problem.power)[0]

    @torch.no_grad()
    def solve(self, max_iterations: int = _MOST_ITERATIONS) -> Self:
        """Take the closed form, then Gauss-Newton steps. A fit that then misfits is tried from another start.

        Raises `IdentifiabilityError` where the captures do not determine the model.
        """
        return self._solve(max_iterations)

    def _again(self, groups: Sequence[Captures]) -> Self:
        """The same model on other references, solved from this one's smooth terms."""
        other = self._of(self._structure, groups, self._empty, self._offset_axes > 0)
        is_alike = self._structure.is_smooth and other._offset_axes == self._offset_axes
        return other._solve(_MOST_ITERATIONS, self._solved if is_alike else None)

    def _solve(self, max_iterations: int, like: Point | None = None) -> Self:
        problem, checks = self._problem, Checks(self._structure, self._problem)
        checks.require_enough_data()
        point = starting_point(problem)
        if like is not None:
            point.moves[:, : problem.shared] = like.moves[:, : problem.shared]
            point = replace(point, variances=like.variances, dispersion=like.dispersion)
        doubts: list[str | None] = []
        if problem.chain.local_size <= MOST_REFINED:
            # Most degenerate fits show at once; do not iterate on them.
            if self._offset_axes or problem.unknowns > problem.shared:
                checks.require_separable(problem.linearise(point), None)
            stop = Stopping(max_iterations, fixed=False)
            descent = problem.solve(point, stop) if like is not None else self._descend(point, stop, checks.left)
            point, noise = descent.point, checks.noise(descent.point)
            # At one frequency, the model's error counts as noise does.
            normal, posterior = problem.posterior(replace(point, dispersion=noise))
            checks.require_separable(normal, posterior)
            if problem.chain.terms:
                self._uncertainty = uncertainty_of(problem, point, normal, posterior, noise)
                # Unlike noise, the model's error does not average out over the band.
                self._uncertainty.variances[:, 1:] *= (point.dispersion / noise).clamp(min=1)
                doubts.append(checks.require_certain(self._uncertainty))
            if checks.left < 1:
                doubts.append(
                    "the references are only just enough: the fit is exact, so nothing checks the model; add more"
                )
            elif not descent.arrived:
                doubts.append(f"the {self._structure.name} fit had not converged after {max_iterations} steps")
            misfit, own = problem.cost(point), normal.own / noise
            # Free coefficients count as spread over about ±1, as the directions do.
            volume = torch.linalg.slogdet(own + identity(own)).logabsdet.sum()
            cost = misfit / noise + checks.values * noise.log() + descent.step.penalty + volume
            self._verdict = Verdict(cost=float(cost), doubts=list(filter(None, doubts)))
            if (expected := checks.expected_misfit(descent.step.fitted)) is not None:
                power = float(self._problem.power)
                self._verdict = replace(self._verdict, misfit=float(misfit) / power, noise=expected / power)
            for doubt in self._verdict.doubts:
                warn(doubt)
        self._solved = point
        self.coefficients.copy_(torch.view_as_real(point.local[0]))
        self.moves.copy_(point.moves[0])
        return self

    def _descend(self, first: Point, stop: Stopping, left: float) -> Descent[Point, FitStep]:
        """From the start that fits better, and from the other too unless that converges and leaves only noise."""
        problem, descents = self._problem, []
        starts = [start for start in (first, channel_start(problem, self._empty.frequencies_hz)) if start is not None]
        for start in sorted(starts, key=lambda start: float(problem.cost(start))):
            descents.append(problem.solve(start, stop))
            misfit = problem.cost(descents[-1].point)
            is_noise = problem.groups[0].noise_known and within_noise(misfit, misfit.new_tensor(max(left, 1)))
            if is_noise and descents[-1].arrived:
                return descents[-1]
        if len(starts) == 1 and not descents[0].arrived:
            descents.append(problem.solve(problem.neutral(), stop))
        return min(descents, key=lambda descent: float(problem.cost(descent.point)))

    @torch.no_grad()
    def calibration(self) -> Calibration:
        """The present parameters, for an `ArrayModel` or a file."""
        point, empty = self._point(), self._empty
        frequencies_hz, band_hz = empty.frequencies_hz, empty.band_hz
        if self._structure.is_smooth:
            frequencies_hz = _widened(frequencies_hz, band_hz, self._steepest(point))
            band_hz = (float(frequencies_hz[0]), float(frequencies_hz[-1]))
        model = ArrayModel(empty.positions_m, frequencies_hz, speed_mps=empty.speed_mps)
        chain = Chain(Manifold(model), self._structure.terms(model, empty.band_hz))
        offsets = self._offset_axes * model.elements
        shared = point.moves[:, offsets : self._problem.shared]
        dense = [term for term in chain.terms if not isinstance(term, SectorCoupling)]
        parts = {"matrix": aligned(chain.matrix(point.local, shared, dense)) if dense else None}
        for term in self._problem.chain.terms:
            if isinstance(term, SectorCoupling):
                bands = point.local[0, :, : term.size].unflatten(-1, (-1, term.band))
                parts["sector_coupling"] = bands / bands[..., :1]
                parts["sector_edges_deg"] = bands.real.new_tensor(term.edges_deg)
            elif isinstance(term, PositionErrors):
                offsets_m = term.offsets_m(point.moves[0, :offsets])
                parts["position_offsets_m"] = offsets_m - offsets_m.mean(0)
        calibration = Calibration(
            empty.positions_m,
            frequencies_hz,
            **parts,  # type: ignore[arg-type]
            band_hz=band_hz,
            speed_mps=empty.speed_mps,
            description=f"{self._structure.name}, position errors" if offsets else self._structure.name,
            uncertainty=self._uncertainty,
            pattern=empty.pattern,
        )
        if self._references is not None:
            add_drift(calibration, self._references, self._structure.is_smooth)
        return calibration

    def _steepest(self, point: Point) -> float:
        """The most that a channel's phase turns over half the band, in radians."""
        term, chain = self._problem.chain.terms[-1], self._problem.chain
        rows = point.moves[0, chain.places[term]].view(-1, term.size)
        slopes = rows[-1] + rows[DELAY] * term.half_width_hz / term.centre_hz if term.is_wideband else rows[:1] * 0
        return float(slopes.abs().max())

    def _point(self) -> Point:
        local = torch.complex(*self.coefficients.double().unbind(-1))
        return replace(self._solved, local=local[None], moves=self.moves.double()[None])


def _widened(frequencies_hz: Tensor, band_hz: tuple[float, float], steepest: float) -> Tensor:
    """The frequencies at which a smooth calibration is stored, if a phase turns by `steepest` over half the band."""
    low_hz, high_hz = band_hz
    margin_hz = max(_MARGIN_OF_WIDTH * (high_hz - low_hz), _MARGIN_OF_FREQUENCY * high_hz)
    even_hz = np.linspace(max(low_hz - margin_hz, low_hz / 2), high_hz + margin_hz, _EVEN_STEPS)
    steps = int(min(2 * steepest / _LARGEST_TURN, _MOST_STEPS))
    own_hz = frequencies_hz.numpy(force=True)[: _MOST_STORED * (len(frequencies_hz) <= _MOST_STORED)]
    inside_hz = np.linspace(low_hz, high_hz, max(steps, _EVEN_STEPS))
    outside_hz = even_hz[(even_hz < low_hz) | (even_hz > high_hz)]
    return frequencies_hz.new_tensor(np.unique(np.r_[own_hz, inside_hz, outside_hz]))
