"""The fit of an array model to captures, as a module."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from torchcream._algebra import diagonal
from torchcream._tensors import as_pairs
from torchcream.calibration.measured import aligned
from torchcream.calibration.problem import Normal, Point, Problem
from torchcream.calibration.references import References, gather
from torchcream.calibration.structure import Structure
from torchcream.errors import IdentifiabilityError, OptionError, warn
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture

# Past this many coefficients at one frequency, only a closed form is affordable.
_MOST_REFINED = 1100
_LEAST_INFORMATION_SHARE = 1e-7
_LARGEST_RESPONSE_VARIANCE = 0.05
_LARGEST_MOVE_BEAMWIDTHS = 0.1


class CalibrationFit(nn.Module):
    """Holds the unknowns as parameters. Calling it gives the misfit, which any optimiser can lower; `solve` does.

    It lives on the captures' device, in double precision.

    Args:
        captures: from one array. Their `azimuth_deg` and `elevation_deg` are the known directions, and angles
            that they lack are fitted.
        coupling: `none`, `banded`, `impedance`, `gain-phase` or `full`.
        gain_phase: also fit a complex gain for each element, on top of the coupling.
        position_errors: also fit the elements' positions.
        band, sectors: coefficients L of the banded model, and its sectors of azimuth.
        blind: ignore the known directions.
        sources: K in captures without known directions; by default it is estimated.
        frequency_bins: fit this many frequencies, each to the subcarriers nearest it. By default every
            subcarrier, or 4 bins if the captures' subcarriers differ.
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
    ) -> None:
        groups, empty = gather(captures, blind, sources, frequency_bins)
        self._set_up(
            Structure(groups[0].manifold.layout, coupling, gain_phase, band, sectors), groups, empty, position_errors
        )

    @classmethod
    def _of(cls, structure: Structure, groups: Sequence[References], empty: Calibration, position_errors: bool) -> Self:
        """A fit to references that are already gathered."""
        fit = cls.__new__(cls)
        fit._set_up(structure, groups, empty, position_errors)
        return fit

    def _set_up(
        self, structure: Structure, groups: Sequence[References], empty: Calibration, position_errors: bool
    ) -> None:
        super().__init__()
        # Sources on the horizon say nothing of heights.
        level = not any(1 in group.free or group.angles[..., 1].any() for group in groups)
        self._problem = Problem(structure, groups, len(empty.frequencies_hz), position_errors * (2 if level else 3))
        self._empty = empty
        neutral = self._problem.neutral()
        self.coefficients = nn.Parameter(as_pairs(neutral.coefficients[0]))
        """(F, Q, 2) real and imaginary parts at each frequency: the coupling's, then the gains."""
        self.moves = nn.Parameter(neutral.moves[0])
        """Offsets of the positions in wavelengths, then changes of the unknown angles in radians."""

    def forward(self) -> Tensor:
        """The share of the captures' signal power that the model leaves unexplained."""
        return (self._problem.cost(self._point()) / self._problem.power)[0]

    @torch.no_grad()
    def solve(self, max_iterations: int = 50) -> Self:
        """Take the closed form, then damped Gauss-Newton steps.

        Raises `IdentifiabilityError` where the captures do not determine the model.
        """
        problem = self._problem
        self._check_counts()
        point = problem.start()
        if problem.structure.size <= _MOST_REFINED:
            # Most degenerate fits show at once; do not iterate on them.
            if problem.moves:
                self._check_moves(problem.linearise(point), 0.0)
            point, cost, done = problem.refine(point, max_iterations)
            normal, noise = problem.linearise(point), problem.noise(cost)
            if problem.moves:
                self._check_moves(normal, noise)
            self._check_response(point, normal, noise)
            if problem.left < 1:
                warn("the references are only just enough: the fit is exact, so nothing checks the model; add more")
            elif not done:
                warn(f"the {problem.structure.name} fit had not converged after {max_iterations} steps")
        self.coefficients.copy_(torch.view_as_real(point.coefficients[0]))
        self.moves.copy_(point.moves[0])
        return self

    @torch.no_grad()
    def calibration(self) -> Calibration:
        """The present parameters, for an `ArrayModel` or a file."""
        structure, point, empty = self._problem.structure, self._point(), self._empty
        coefficients = point.coefficients[0]
        matrix = structure.dense(coefficients)
        if structure.has_gains:
            gains = structure.gains(coefficients)
            matrix = torch.diag_embed(gains) if matrix is None else gains[..., None] * matrix
        bands = structure.bands(coefficients) if structure.kind == "banded" else None
        return Calibration(
            empty.positions_m,
            empty.frequencies_hz,
            matrix=None if matrix is None else aligned(matrix),
            sector_coupling=None if bands is None else bands / bands[..., :1],
            sector_edges_deg=structure.edges_deg,
            position_offsets_m=self._problem.offsets_m(point)[0] if self._problem.offsets else None,
            band_hz=empty.band_hz,
            speed_mps=empty.speed_mps,
            description=structure.name + ", position errors" * bool(self._problem.offsets),
        )

    def _point(self) -> Point:
        return Point(torch.view_as_complex(self.coefficients.double())[None], self.moves.double()[None])

    def _refusal(self, cause: str) -> IdentifiabilityError:
        return IdentifiabilityError(f"the captures cannot determine the {self._problem.structure.name} model: {cause}")

    def _check_counts(self) -> None:
        problem, structure = self._problem, self._problem.structure
        known = [group for group in problem.groups if 0 not in group.free]
        if not known and (
            structure.kind == "full" or (structure.has_gains and problem.groups[0].manifold.layout.rank < 3)
        ):
            raise self._refusal(
                "blind, a phase slope across the elements looks exactly like a shift of every direction; "
                "add references with known azimuth_deg"
            )
        directions = len(torch.cat([g.angles.flatten(0, 2) for g in problem.groups]).unique(dim=0))
        if structure.kind == "full" and directions <= structure.elements:
            raise self._refusal(
                f"too few references: it needs {structure.elements + 1} directions, and there are {directions}"
            )
        if problem.left < 0:
            raise self._refusal("too few references: there are more unknowns than measured values")
        seen = torch.cat([structure.sector(group.angles[..., 0]).flatten() for group in problem.groups]).unique()
        if len(seen) < structure.sectors:
            raise self._refusal(
                f"too few references: only {len(seen)} of the {structure.sectors} sectors hold a source"
            )
        simple = (
            structure.kind == "full" and not problem.moves and all(g.manifold.mixing is None for g in problem.groups)
        )
        if structure.size > _MOST_REFINED and not (
            simple and all(len(g.knots) == problem.knots for g in problem.groups)
        ):
            raise OptionError(f"the {structure.name} model has {structure.size} coefficients here, too many to fit")

    def _check_moves(self, normal: Normal, noise: Tensor | float) -> None:
        problem = self._problem
        covariance, share = problem.move_covariance(normal)
        deviations = diagonal(covariance * noise)[0].sqrt()
        beamwidth = float(problem.groups[0].manifold.layout.beamwidths.max())
        # Typical angles count: one near endfire is always poor, and does no harm.
        vague = (
            len(deviations) > problem.offsets
            and deviations[problem.offsets :].min() > _LARGEST_MOVE_BEAMWIDTHS * beamwidth
        )
        if (
            share < _LEAST_INFORMATION_SHARE
            or vague
            or (deviations[: problem.offsets] > _LARGEST_MOVE_BEAMWIDTHS).any()
        ):
            what = "position errors" if problem.offsets else "unknown directions"
            raise self._refusal(f"it trades off against the {what}; add references in more known directions")

    def _check_response(self, point: Point, normal: Normal, noise: Tensor) -> None:
        problem = self._problem
        if problem.structure.size == 0:
            return
        variance = noise * problem.response_variance(point, normal)
        if not variance < _LARGEST_RESPONSE_VARIANCE:
            raise self._refusal("too few references, or too weak or too alike, to know the response in most directions")
        if variance * problem.power > problem.cost(problem.neutral()):
            warn(f"the {problem.structure.name} model is less certain than the error it removes; add references")
