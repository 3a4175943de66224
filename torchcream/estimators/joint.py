"""The joint estimator of angles and coupling."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, energy, inverse, residual_rows
from torchcream._devices import indices_where
from torchcream._records import put_rows
from torchcream.errors import require_count
from torchcream.estimators.base import Estimator
from torchcream.estimators.result import Estimate, Solution, Start, merge
from torchcream.fitting.band import repetitions
from torchcream.fitting.gauss_newton import Fit, Stopping, descend
from torchcream.fitting.implicit import attach
from torchcream.fitting.joint_fit import JointFit
from torchcream.fitting.subspace import Subspace, signal_subspace
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold

# The widest band that is tried: seven neighbours along a line, or two in each direction of a plane.
_WIDEST_BAND = {1: 8, 2: 9}
_MOST_HIDDEN_SOURCES = 3
# A smaller misfit than this is put down to the array, not to a hidden source.
_LEAST_HIDDEN_SHARE = 0.05


class Joint(Estimator):
    """Weighted subspace fitting over all angles and coupling coefficients together.

    It reaches the Cramér-Rao bound, and reports its own error and the model's misfit.

    Args:
        band: coupling coefficients L, counting the leading 1; 1 is no coupling. None chooses for each capture.
        max_iterations: the cap on Gauss-Newton steps in each descent.
        fixed_iterations: always run `max_iterations` and every stage, and never wait for the device to test
            convergence.
    """

    def __init__(
        self,
        model: ArrayModel,
        *,
        coupling: str = "auto",
        band: int | None = None,
        max_iterations: int = 50,
        fixed_iterations: bool = False,
    ) -> None:
        super().__init__(model)
        require_count("max_iterations", max_iterations)
        band = 1 if coupling in ("none", "impedance") else band
        self.band, self.max_iterations, self.fixed_iterations = band, max_iterations, fixed_iterations

    def _solve(
        self, manifold: Manifold, snapshots: Tensor, subspace: Subspace, sources: int, start: Start | None
    ) -> Solution:
        stop = Stopping(self.max_iterations, self.fixed_iterations)
        with torch.no_grad():
            problem = JointFit(
                manifold, subspace, sources, self._widest(manifold, subspace, sources), self.band is None, stop
            )
            fit = problem.run(
                *((None, None) if start is None else (start._coordinates(manifold.chart), start.coupling))
            )
            if not (stop.fixed or fit.band.is_meta):
                fit = replace(fit, coupling=fit.coupling[..., : int(fit.band.max())])
            left = problem.freedom.left(fit.band)
            if subspace.noise_known:
                misfit = fit.cost / left
                mismatch = ~problem.freedom.fits(fit.cost, fit.band)
                repeats = repetitions(misfit, mismatch, subspace.active)
            else:
                misfit = _residual_coherence(manifold, problem.data, fit)
                mismatch = misfit > 1.5 + 6 / manifold.outputs**0.5
                repeats = torch.where(mismatch, misfit, 1)
            model_error = torch.where(mismatch, _model_error(problem, fit, misfit), 0)
            fit = _polish(problem, fit, model_error, mismatch, snapshots.dtype == torch.complex128)
            noise = (fit.cost / left).clamp(min=1 if subspace.noise_known else TINY)
            covariance = inverse(2 * fit.information) * (noise * repeats)[:, None, None]
            resolved = problem.detected(fit, torch.where(mismatch, 1e-3, noise)) & _separate(
                fit, covariance / repeats[:, None, None]
            )
        coordinates, coupling = fit.coordinates, fit.coupling
        if self._wants_gradients(snapshots):
            coordinates, coupling = attach(manifold, subspace.weighted(model_error), coordinates, coupling, fit.band)
        coupling = coupling / coupling[..., :1]
        return Solution(
            coordinates, coupling, fit.band, fit.iterations, fit.converged, resolved, covariance, misfit, mismatch
        )

    def _widest(self, manifold: Manifold, subspace: Subspace, sources: int) -> int:
        layout = manifold.layout
        if self.band is not None:
            layout.check_band(self.band, manifold.outputs, sources)
            return self.band
        # Leave at least a third of the data to judge the fit by.
        affordable = 1 + 2 * subspace.basis.shape[-2] * (manifold.outputs - sources) // (3 * sources)
        return min(_WIDEST_BAND[manifold.chart.axes], layout.widest_band(manifold.outputs, sources), affordable)

    def _count_and_estimate(self, manifold: Manifold, snapshots: Tensor, count: int, spectrum: bool) -> Estimate:
        """Coherent sources share an eigenvalue, so more are added where that turns a misfit into a fit."""
        estimate = super()._count_and_estimate(manifold, snapshots, count, spectrum)
        counted = estimate.sources
        doubtful = indices_where(estimate.mismatch)
        if len(doubtful) == 0:
            return estimate
        share = _unexplained_share(manifold, snapshots[doubtful], count, estimate[doubtful])
        hiding = torch.zeros_like(estimate.mismatch).index_copy(0, doubtful, share > _LEAST_HIDDEN_SHARE)
        for sources in range(2, min(int(counted.max()) + _MOST_HIDDEN_SOURCES, manifold.outputs // 2, count - 1) + 1):
            missing = sources - counted
            index = indices_where(hiding & estimate.mismatch & (missing > 0) & (missing <= _MOST_HIDDEN_SOURCES))
            if len(index) == 0 or (self.band or 1) > manifold.layout.widest_band(manifold.outputs, sources):
                continue
            more = self._estimate(manifold, snapshots[index], sources, count, spectrum)
            better = indices_where(~more.mismatch & more.resolved)
            if len(better):
                kept = indices_where(torch.ones_like(estimate.mismatch).index_fill(0, index[better], False))
                estimate = merge([estimate[kept], more[better]], [kept, index[better]])
        return estimate


@torch.no_grad()
def _unexplained_share(manifold: Manifold, snapshots: Tensor, count: int, estimate: Estimate) -> Tensor:
    """(B,) share of the signal's power that the estimated sources leave."""
    data = signal_subspace(snapshots, int(estimate.sources.max()), manifold.whitener, count, False).weighted()
    coordinates = manifold.chart.coordinates(estimate.azimuth_deg, estimate.elevation_deg).nan_to_num(0)
    left, _ = residual_rows(manifold.response(coordinates, estimate.coupling.nan_to_num(0)), data)
    return energy(left.flatten(1)) / energy(data.flatten(1))


def _model_error(problem: JointFit, fit: Fit, misfit: Tensor) -> Tensor:
    """(B,) variance of the model's error in each entry of a unit vector.

    It is rounded to a power of two, so that it is locally constant and gradients stay exact.
    """
    spare = problem.manifold.outputs - problem.sources
    variance = fit.cost * (1 - 1 / misfit) / (spare * energy(problem.data.flatten(1)))
    return torch.exp2(variance.nan_to_num(0).clamp(min=1e-30).log2().round())


def _polish(problem: JointFit, fit: Fit, model_error: Tensor, mismatch: Tensor, exact: bool) -> Fit:
    """Refit where the model's error outweighs the noise: there the loud subcarriers deserve no more weight."""
    index = indices_where(mismatch | exact, problem.stop.fixed)
    if len(index) == 0:
        return fit
    old = fit[index]
    stop = (
        replace(problem.stop, deviations=1e-8, max_iterations=4 * problem.stop.max_iterations)
        if exact
        else problem.stop
    )
    data = problem.subspace[index].weighted(model_error[index])
    new = descend(
        problem.manifold, data, problem.freedom[index].left(old.band), old.coordinates, old.coupling, old.band, stop
    )
    return put_rows(fit, index, replace(new, iterations=old.iterations + new.iterations))


def _residual_coherence(manifold: Manifold, data: Tensor, fit: Fit) -> Tensor:
    """(B,) about 1 if the residuals are independent across subcarriers, as noise is, and up to M if they repeat."""
    responses = manifold.response(fit.coordinates, fit.coupling)
    residual, amplitudes = residual_rows(responses, data)
    relative = (amplitudes.conj() @ residual) * responses.conj()
    floor = 1e-10 * energy(data.flatten(2)).square().sum(1) / manifold.outputs
    return energy(relative.sum(1).flatten(1)) / (energy(relative.flatten(1)) + floor + TINY)


def _separate(fit: Fit, covariance: Tensor) -> Tensor:
    """(B,) whether all sources lie further apart than their errors."""
    sources = fit.coordinates.shape[1]
    spread = diagonal(covariance).unflatten(-1, (sources, -1)).sum(-1).sqrt()
    gaps = (fit.coordinates[:, :, None] - fit.coordinates[:, None]).norm(dim=-1)
    return (gaps > 2 * (spread[:, :, None] + spread[:, None])).sum((1, 2)) == sources * (sources - 1)
