"""How a calibration does on references that it was not fitted to, and what that says of its own error."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, inner
from torchcream._devices import chunk_length
from torchcream._records import Batched, concatenate
from torchcream.calibration.references import on_the_horizon
from torchcream.calibration.uncertainty import manifold_of
from torchcream.fitting.descent import Stopping
from torchcream.fitting.problem import Captures, Point, Problem
from torchcream.fitting.starts import visible_angles
from torchcream.model.calibration import Calibration
from torchcream.model.chart import unit_vectors
from torchcream.model.manifold import Manifold
from torchcream.model.terms.chain import Chain

_SETTLING_STEPS = 8
# Models are compared by the misfit that they add to the noise's. The noise is known to about a tenth.
_NOISE_ERROR, _LEAST_SHARE_LEFT = 0.1, 0.02
# Errors are worse than others by this factor, and their squares are above those that noise gives by the second.
_WORSE, _OVER_NOISE = 1.05, 3.0
# With this many directions, their error has half the weight that it can have. The rest parts models whose errors are
# all those of the noise.
_TELLING_DIRECTIONS, _MOST_WEIGHT = 8, 0.9
# A table's own figure for its error counts as this many held-out references.
_PRIOR_REFERENCES = 3
# A model's fault is about the same over this angle, and grows in proportion beyond it.
_ALIKE_RAD = 0.5
# Coupling that no held-out direction has checked gets twice the error bars. On solved wires it errs by about that.
_UNCHECKED = 4.0
# A reference that is this near the plane of a level array, in radians, says nothing of elevation.
_LEVEL_RAD = 0.05
# Another direction takes a source if it explains this much more of its power, on a mesh of so many points a beamwidth.
_CLEARLY_BETTER, _MESH_DENSITY, _SCANNED_SUBCARRIERS = 0.1, 3, 8


@dataclass(frozen=True)
class Tried(Batched):
    """A row for each source of the references. Misfits are in units of noise; a capture's sources share them."""

    power: Tensor
    misfits: Tensor
    """(S, 3) the misfit, what noise would leave, and what the calibration says that it adds."""
    angles_deg: Tensor
    """(S, 2) the known direction."""
    errors_deg: Tensor
    """How far from it the source is found; NaN if its azimuth is not known."""
    moves: Tensor
    """(S, 3) the square of that in the array's chart, what noise would give, and what the calibration says it adds."""

    @property
    def misfit(self) -> float:
        """The share of the power that is unexplained."""
        return float(self.misfits[:, 0].sum() / self.power.sum())

    @property
    def excess(self) -> float:
        """What a model adds to the share that noise leaves under any model."""
        noise = float(self.misfits[:, 1].sum() / self.power.sum())
        return max(self.misfit - (1 - _NOISE_ERROR) * noise, _LEAST_SHARE_LEFT * self.misfit)

    @property
    def is_noise(self) -> bool:
        return bool(self.misfits[:, 0].sum() < (1 + _NOISE_ERROR) * self.misfits[:, 1].sum())

    @property
    def known(self) -> "Tried":
        return self[self.errors_deg.isfinite().nonzero()[:, 0]]

    @property
    def error_deg(self) -> float:
        """The root mean square; NaN without known directions."""
        return float(self.known.errors_deg.square().mean().sqrt())

    def errs_more_than(self, other: "Tried") -> bool:
        """Whether its directions are worse, and not through noise alone."""
        found, noise, _ = self.known.moves.sum(0)
        return self.error_deg > _WORSE * other.error_deg and bool(found > _OVER_NOISE * noise)

    def score(self, directions: float) -> float:
        """The mean error of so many distinct directions, up to a factor.

        Few of them measure it poorly. The misfit has many more values, and its root is a guide to the error, so the
        score is a geometric mean of the two, in which the error counts for more as the directions grow in number.
        """
        if not len(errors_deg := self.known.errors_deg):
            return self.excess**0.5
        weight = directions**2 / (directions**2 + _TELLING_DIRECTIONS**2) * _MOST_WEIGHT
        return float(errors_deg.mean()) ** weight * self.excess ** ((1 - weight) / 2)


def tried(calibration: Calibration, groups: Sequence[Captures]) -> Tried:
    """The misfit of references once their unknown angles have settled, and then where their sources move to."""
    return concatenate([_tried(calibration, group) for group in groups])


def _tried(calibration: Calibration, group: Captures) -> Tried:
    model = copy.deepcopy(group.manifold.model)
    # The calibration brings the pattern, unless its table has taken that over.
    model.pattern = None
    model = model.with_calibration(calibration)
    manifold, chart = Manifold(model).in_angles(), model.chart()
    manifold = manifold.near() if group.manifold.chart.has_range else manifold
    group = on_the_horizon(group) if model.view.covered else group
    # Each capture is a problem of its own.
    data, coordinates = group.data.transpose(0, 1), group.coordinates.transpose(0, 1)
    group = replace(group, manifold=manifold, data=data, coordinates=coordinates)
    problem, point, known = _settled(group)
    sources = known.shape[1]
    angles_deg = known.flatten(0, 1).rad2deg()
    places = chart.coordinates(*angles_deg.unbind(-1))
    stated = places.new_zeros(len(places), 2) if model.uncertainty is None else model.uncertainty.at(places)
    figures = torch.stack([problem.power, problem.cost(point), problem.values * group.noise_known], -1)
    shared = (figures / sources).repeat_interleave(sources, 0)
    misfits = torch.cat([shared[:, 1:], shared[:, :1] * stated[:, :1]], -1)
    if 0 in group.free:
        return Tried(shared[:, 0], misfits, angles_deg, torch.nan * shared[:, 0], torch.nan * misfits)

    is_level = manifold.layout.is_level
    in_plane = is_level and 1 not in group.free and bool((known[..., 1].abs() < _LEVEL_RAD).all())
    free = (0,) if in_plane or (is_level and chart.axes == 1) else visible_angles(manifold)
    problem, point, found = _settled(replace(group, free=free))
    noise = torch.ones_like(point.dispersion) if group.noise_known else point.dispersion
    scatter = diagonal(problem.posterior(replace(point, dispersion=noise))[1].covariance()).reshape(-1, len(free))
    # An elevation that was not given has no error.
    judged = known.new_tensor([axis in free and axis not in group.free for axis in (0, 1)])
    found_deg = angles_deg + ((found - known).flatten(0, 1) * judged).rad2deg()
    far_deg = _far_peaks(Manifold(model), group, problem.cost(point), angles_deg, found_deg)
    chord = (unit_vectors(*far_deg.unbind(-1)) - unit_vectors(*angles_deg.unbind(-1))).norm(dim=-1)

    def moved(to_deg: Tensor) -> Tensor:
        return chart.offsets(chart.coordinates(*to_deg.unbind(-1)), places).square().sum(-1)

    steps_deg = torch.diag(judged)[list(free), None] * scatter.T[..., None].sqrt().rad2deg()
    added = stated[:, 1:].mean(-1) * judged.sum().clamp(max=chart.axes)
    moves = torch.stack([moved(found_deg), moved(angles_deg + steps_deg).sum(0), added], -1)
    return Tried(shared[:, 0], misfits, angles_deg, (2 * (chord / 2).clamp(max=1).asin()).rad2deg(), moves)


def _far_peaks(manifold: Manifold, group: Captures, misfits: Tensor, known_deg: Tensor, found_deg: Tensor) -> Tensor:
    """The (B, 2) directions found near the known ones, unless another on a mesh fits a lone source far better.

    An alias fits as well and no better, and so does not count as an error.
    """
    power, chart = energy(group.data.flatten(1)), manifold.chart
    if group.coordinates.shape[2] > 1 or (misfits < _CLEARLY_BETTER * power).all():
        return found_deg
    step, (mesh, is_real) = 1 + len(group.knots) // _SCANNED_SUBCARRIERS, chart.mesh(_MESH_DENSITY)
    points, rows, shares = mesh[is_real], group.data[:, 0, ::step, 0].transpose(0, 1), []
    for part in points.split(chunk_length(rows[:, 0].nbytes, rows.device)):
        responses = manifold.every(step).response(part[None])[0]
        shares.append((inner(responses, rows).abs().square() / (energy(responses)[..., None] + TINY)).sum(0))
    best, places = (torch.cat(shares) / energy(rows).sum(0)).max(0)
    is_better = (best > 1 - misfits / power + _CLEARLY_BETTER)[:, None]
    far_deg = torch.stack(chart.angles_deg(points[places]), -1)
    far_deg[:, 1] = torch.where(found_deg[:, 1] == known_deg[:, 1], known_deg[:, 1], far_deg[:, 1])
    return torch.where(is_better, far_deg, found_deg)


def _settled(group: Captures) -> tuple[Problem, Point, Tensor]:
    """The fit of the free angles of B problems of one capture each, and the (B, K, 2) angles that it ends at."""
    problem = Problem([group], [Chain(group.manifold)], 1 + int(group.knots.max()))
    point = problem.neutral()
    if problem.unknowns:
        point = problem.solve(point, Stopping(_SETTLING_STEPS, fixed=False)).point
    return problem, point, next(problem.parts(point, 1))[0].coordinates[:, 0, :, :2]


def match_uncertainty(calibration: Calibration, found: Tried, directions: int) -> None:
    """Scale the calibration's own error to what was `found` in so many held-out directions.

    A model states the error that the references' noise gives it, so held-out ones can only add to that. A table's prior
    may be too wide or too narrow.
    """
    if (uncertainty := calibration.uncertainty) is None:
        return
    share = _factor(found.misfits)
    shift = _factor(found.known.moves) if directions and len(found.known.moves) else share
    # A variance from few values needs a wider 95% interval, which is Student's.
    widening = float(stdtrit(directions, 0.975) / ndtri(0.975)) ** 2 if directions else 1
    factors = uncertainty.variances.new_tensor([share] + [shift] * uncertainty.coordinates.shape[1])
    if calibration.table is not None:
        factors = (directions * widening * factors + _PRIOR_REFERENCES) / (directions + _PRIOR_REFERENCES)
    else:
        vectors = manifold_of(calibration).chart.vectors(uncertainty.coordinates)
        gaps = torch.cdist(vectors, unit_vectors(*found.angles_deg.unbind(-1))).amin(-1, keepdim=True)
        factors = 1 + (factors - 1).clamp(min=0) * widening * (gaps / _ALIKE_RAD).clamp(min=1).square()
        if not directions and calibration.description != "gain-phase":
            factors = _UNCHECKED * factors
    calibration.uncertainty = replace(uncertainty, variances=(uncertainty.variances * factors).clamp(max=1))


def _factor(figures: Tensor) -> float:
    """The least f at which found/(noise + f·stated) is 1 on average, for (S, 3) rows of those three."""
    factors = torch.logspace(-3, 15, 361, dtype=figures.dtype, device=figures.device)
    found, noise, stated = figures.T
    too_small = (found / (noise + factors[:, None] * stated + TINY)).mean(-1) > 1
    return float(factors[too_small[:-1].sum()])
