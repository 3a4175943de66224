"""Damped Gauss-Newton on the weighted subspace misfit Σ_m ‖P⊥(D_m)·V_m‖², over angles and coupling together."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, inner, power, regularised, solve
from torchcream._devices import indices_where
from torchcream._records import Batched, put_rows, select_rows
from torchcream._tensors import pick
from torchcream.model.information import Projection
from torchcream.model.manifold import Manifold
from torchcream.model.products import Rows, rows_at

# In units of the noise, so it matters only to sources that a subcarrier barely sees.
_RIDGE = 0.05
_LONGEST_STEP_BEAMWIDTHS = 0.3


class Linearisation:
    """The misfit's quadratic model at one point, for every band up to the rows' own.

    Coefficients are ordered by lag, so the Cholesky factor of a narrower band is a corner of the widest one's.
    Figures that depend on the band are stacked along axis 1.
    """

    def __init__(self, rows: Rows, coupling: Tensor) -> None:
        sources, band = coupling.shape[-2:]
        projection = Projection(rows.gram(coupling), coupling, rows.slopes.shape[3])
        count, total = projection.coefficients, projection.parameters
        amplitudes = projection.amplitudes[..., total:]
        source_gram = amplitudes @ amplitudes.mH
        gradient = (projection.across[..., :total, total:] * amplitudes.conj()[..., projection.owner, :]).sum(-1, True)
        self._coupling = coupling
        self._factor, self._cross, angles = projection.eliminate(source_gram, _RIDGE)
        self._free = torch.linalg.solve_triangular(self._factor, gradient[..., :count, :], upper=False)
        # The move that sets a lag's coefficients to zero, in the same whitened terms.
        self._dropped = -self._factor.mH @ coupling.mT.flatten(-2)[..., None]

        def by_lag(values: Tensor) -> Tensor:
            return values.unflatten(2, (band, sources)).transpose(1, 2).flatten(2, 3)

        cross, extra = by_lag(self._cross), by_lag(self._free - self._dropped)
        self.cost = diagonal(projection.across)[..., total:].sum((1, 2))
        self.coupling_gain = power(self._free).sum((1, 2, 3))
        """(B,) fall in cost that the coefficients alone promise."""
        self.strength = (diagonal(source_gram) / diagonal(projection.responses_inverse)).sum(1)
        """(B, K) rise in cost without each source."""
        self.information = regularised(angles.real.sum(1)[:, None] - (cross.mH @ cross).real.cumsum(1))
        """(B, L, K·A, K·A) Schur complement: half the Fisher matrix."""
        pull = (gradient[..., count:, :] - self._cross.mH @ self._dropped).real.sum(1)[:, None]
        pull = pull - (cross.mH @ extra).real.cumsum(1)
        self._steps = solve(self.information, pull).nan_to_num(0, 0, 0)
        self.angle_gain = (pull * self._steps).sum((-2, -1))
        lag_gain = energy(extra[..., 0])
        unused = lag_gain.sum(1, keepdim=True) - lag_gain.cumsum(1)
        self.predicted = (self.cost - self.coupling_gain)[:, None] + unused - self.angle_gain
        """(B, L) cost after the step."""

    def step(self, band: Tensor, beamwidth: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, K, A) change of the coordinates, and the new coupling, for each capture's own band."""
        sources, widest = self._coupling.shape[-2:]
        move = at_band(self._steps, band).reshape(len(band), sources, -1)
        longest = (move / beamwidth).norm(dim=-1).amax(-1)
        move = move * (_LONGEST_STEP_BEAMWIDTHS / longest).clamp(max=1)[:, None, None]
        used = (torch.arange(widest * sources, device=band.device) < sources * band[:, None])[:, None, :, None]
        whitened = self._free - self._cross @ move.flatten(1)[:, None, :, None].to(self._cross.dtype)
        change = torch.linalg.solve_triangular(self._factor.mH, torch.where(used, whitened, self._dropped), upper=True)
        old = self._coupling.mT.flatten(-2)[..., None]
        coupling = torch.where(change.isfinite().all(-2, keepdim=True), old + change, old) * used
        return move, coupling.reshape(*old.shape[:2], widest, sources).mT


def at_band(values: Tensor, band: Tensor) -> Tensor:
    """Each capture's own entry of figures that are stacked by band."""
    return pick(values, band[:, None] - 1)[:, 0]


def nearest_coupling(rows: Rows, confidence: Tensor, seed: Tensor | None) -> Tensor:
    """(B, M, K, L) coefficients of the direction in each span of T that lies nearest to the data.

    `confidence`, (B, M, R), rescales the data's rows. The power iteration starts from `seed`, or from no
    coupling, which keeps close sources apart where both fit equally well.
    """
    span = rows.span
    products = (inner(span.flatten(2, 3), rows.data) * confidence[:, :, None]).unflatten(2, span.shape[2:4])
    gram = regularised(inner(span, span), 1e-10)
    fitted = solve(gram, products)
    overlap = products.mH @ fitted
    weights = products[..., :1, :].mH if seed is None else products.mH @ seed[..., None]
    for _ in range(3):
        weights = overlap @ weights
    coupling = fitted @ weights
    size = (coupling.mH @ gram @ coupling).real
    plain = torch.arange(span.shape[3], device=span.device)[:, None] == 0
    return torch.where(size > 1e-200, coupling * size.rsqrt(), plain.to(coupling.dtype))[..., 0]


@dataclass(frozen=True)
class Fit(Batched):
    coordinates: Tensor
    coupling: Tensor
    band: Tensor
    cost: Tensor
    """(B,) as predicted for the last step, if the descent finished."""
    information: Tensor
    strength: Tensor
    iterations: Tensor
    converged: Tensor


@dataclass(frozen=True)
class Stopping:
    """When a descent ends."""

    max_iterations: int
    fixed: bool
    deviations: float = 0.1
    """A step of fewer standard deviations than this is the last."""
    beamwidths: float = 0.0
    """So is a step shorter than this."""


def descend(
    manifold: Manifold,
    data: Tensor,
    freedom: Tensor,
    coordinates: Tensor,
    coupling: Tensor,
    band: Tensor,
    stop: Stopping,
) -> Fit:
    """Minimise from the given point. `freedom` is the (B,) cost that noise alone would leave.

    A step that raises the cost is halved. Captures drop out as they converge.
    """
    batch, sources, axes = coordinates.shape
    beamwidth = manifold.chart.beamwidth
    trial_coordinates, trial_coupling = coordinates.clone(), coupling.clone()
    best = Fit(
        coordinates,
        coupling,
        band,
        coordinates.new_full((batch,), torch.inf),
        coordinates.new_zeros(batch, sources * axes, sources * axes),
        coordinates.new_zeros(batch, sources),
        torch.zeros_like(band),
        band < 0,
    )
    rounding = 1e-14 * energy(data.flatten(1))
    finished, iterations = band < 0, torch.zeros_like(band)
    predicted = best.cost.clone()
    index = indices_where(~finished, True)
    for _ in range(stop.max_iterations):
        old, here, coefficients = best[index], trial_coordinates[index], trial_coupling[index]
        part = data if len(index) == batch else data[index]
        model = Linearisation(rows_at(manifold, here, coupling.shape[-1], part), coefficients)
        move, moved_coupling = model.step(old.band, beamwidth)
        fell = model.cost <= old.cost + rounding[index]
        noise = (model.cost.clamp(min=0) + rounding[index]) / freedom[index]
        squared_deviations = 2 * at_band(model.angle_gain, old.band) / noise.clamp(min=TINY)
        # The step of the angles can be trusted only once the coefficients have settled too.
        predicted[index] = torch.where(fell, at_band(model.predicted, old.band), old.cost)
        gain = (model.cost - predicted[index]) / noise.clamp(min=TINY)
        settled = (squared_deviations < 0.01) & (gain < 0.005 * freedom[index] + 0.1)
        short = (move / beamwidth).norm(dim=-1).amax(-1) < stop.beamwidths
        close = (
            squared_deviations + model.coupling_gain / noise < stop.deviations**2 if stop.deviations < 0.1 else settled
        )
        information = at_band(model.information, old.band)
        new = Fit(
            here, coefficients, old.band, model.cost, information, model.strength, old.iterations, settled | short
        )
        best = put_rows(best, index, select_rows(fell, new, old))
        trial_coordinates[index] = torch.where(fell[:, None, None], here + move, (here + old.coordinates) / 2)
        trial_coupling[index] = torch.where(
            fell[:, None, None, None], moved_coupling, (coefficients + old.coupling) / 2
        )
        stuck = ~fell & (((here - old.coordinates) / beamwidth).norm(dim=-1).amax(-1) < 1e-13)
        finished[index] = (fell & (close | short)) | stuck
        iterations[index] += 1
        index = indices_where(~finished, stop.fixed)
        if len(index) == 0:
            break
    return Fit(
        torch.where(finished[:, None, None], trial_coordinates, best.coordinates),
        torch.where(finished[:, None, None, None], trial_coupling, best.coupling),
        band,
        torch.where(finished, predicted, best.cost).clamp(min=0),
        best.information,
        best.strength,
        iterations,
        best.converged,
    )
