"""`joint` with the paper's model alone: from a banded fit to its result, with error bars and gradients."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcream._algebra import TINY, energy, inverse, residual_rows
from torchcream._devices import indices_where
from torchcream._records import put_rows
from torchcream.estimators.result import Solution
from torchcream.fitting.banded.band import repetitions
from torchcream.fitting.banded.fit import Fit, fit_banded
from torchcream.fitting.banded.implicit import attach
from torchcream.fitting.banded.stages import BandedFit
from torchcream.fitting.evidence.presence import probabilities
from torchcream.fitting.evidence.verdict import separate
from torchcream.fitting.priors import within_noise
from torchcream.fitting.subspace import Subspace
from torchcream.model.manifold import Manifold, transformed

# The widest band that is tried: seven neighbours along a line, or two in each direction of a plane.
_WIDEST_BAND = {1: 8, 2: 9}
# Residuals that are independent across subcarriers have a coherence of 1, give or take 1/√P.
_CHANCE_COHERENCE, _CHANCE_DEVIATIONS = 1.5, 6.0
# Where the model misfits, the weights are those of its error, and any source that explains something counts.
_MISFIT_NOISE = 1e-3
# A calibration's error differs from one direction to the next, and the stored figure is only its mean.
_CALIBRATION_ALLOWANCE = 3.0


def greatest_band(manifold: Manifold) -> int:
    return _WIDEST_BAND[manifold.chart.direction_axes]


def widest_band(manifold: Manifold, subspace: Subspace, sources: int) -> int:
    """The most coefficients to try. At least a third of the data is left to judge the fit by."""
    affordable = 1 + 2 * subspace.basis.shape[-2] * (manifold.outputs - sources) // (3 * sources)
    identifiable = manifold.layout.widest_band(manifold.outputs, sources)
    return min(greatest_band(manifold), identifiable, affordable)


def banded_solution(problem: BandedFit, fit: Fit, exact: bool, gradients: bool) -> Solution:
    """The result of a finished fit. With `exact`, it is first polished to rounding error."""
    manifold, subspace = problem.manifold, problem.subspace
    with torch.no_grad():
        if not (problem.stop.fixed or fit.band.is_meta):
            fit = replace(fit, coupling=fit.coupling[..., : int(fit.band.max())])
        left = problem.freedom.left(fit.band)
        if subspace.noise_known:
            power = energy(problem.data.flatten(2))
            doubt = manifold.response_variances(fit.coordinates, power).mean(-1)
            expected = left + _CALIBRATION_ALLOWANCE * doubt * power.sum(1)
            misfit, mismatch = fit.cost / expected, ~within_noise(fit.cost, expected)
            repeats = repetitions(misfit, mismatch, subspace.active)
        else:
            misfit = _residual_coherence(manifold, problem.data, fit)
            mismatch = misfit > _CHANCE_COHERENCE + _CHANCE_DEVIATIONS / manifold.outputs**0.5
            repeats = torch.where(mismatch, misfit, 1)
        model_error = torch.where(mismatch, _model_error(problem, fit, misfit), 0)
        fit = _polish(problem, fit, model_error, mismatch, exact)
        noise = (fit.cost / left).clamp(min=1 if subspace.noise_known else TINY)
        covariance = inverse(2 * fit.information) * noise[:, None, None]
        resolved = problem.detected(fit, torch.where(mismatch, _MISFIT_NOISE, noise))
        resolved &= separate(manifold.chart, fit.coordinates, covariance).all(-1)
        responses = manifold.at_channels().response(fit.coordinates, fit.coupling)
        powers = subspace.powers(transformed(responses, manifold.combining))
        snr = manifold.outputs * powers / subspace.noise_variance[..., None]
        strengths = subspace.snapshot_count * snr.square() / (1 + snr)
        presence = probabilities(strengths, subspace.active[..., None] & (snr >= 0), 0 * subspace.active)
    coordinates, coupling = fit.coordinates, fit.coupling
    if gradients:
        coordinates, coupling = attach(manifold, subspace.weighted(model_error), coordinates, coupling, fit.band)
    trusted = resolved & fit.converged & ~mismatch & (problem.sources < manifold.outputs - 1)
    return Solution(
        coordinates,
        coupling / coupling[..., :1],
        fit.band,
        fit.iterations,
        fit.converged,
        resolved,
        covariance * repeats[:, None, None],
        misfit,
        mismatch,
        reliable=trusted[:, None].expand(-1, problem.sources),
        power_db=subspace.decibels(powers),
        response=None if gradients else responses,
        presence=presence,
        spectra=powers,
    )


def _model_error(problem: BandedFit, fit: Fit, misfit: Tensor) -> Tensor:
    """(B,) variance of the model's error in each entry of a unit vector.

    It is rounded to a power of two, so that it is locally constant and gradients stay exact.
    """
    spare = problem.manifold.outputs - problem.sources
    variance = fit.cost * (1 - 1 / misfit) / (spare * energy(problem.data.flatten(1)))
    return torch.exp2(variance.nan_to_num(0).clamp(min=1e-30).log2().round())


def _polish(problem: BandedFit, fit: Fit, model_error: Tensor, mismatch: Tensor, exact: bool) -> Fit:
    """Refit where the model's error outweighs the noise: there the loud subcarriers deserve no more weight."""
    index = indices_where(mismatch | exact, problem.stop.fixed)
    if len(index) == 0:
        return fit
    old, stop = fit[index], problem.stop.exact() if exact else problem.stop
    data, expected = problem.subspace[index].weighted(model_error[index]), problem.freedom[index].left(old.band)
    new = fit_banded(problem.manifold, data, expected, old.coordinates, old.coupling, old.band, stop)
    return put_rows(fit, index, replace(new, iterations=old.iterations + new.iterations))


def _residual_coherence(manifold: Manifold, data: Tensor, fit: Fit) -> Tensor:
    """(B,) about 1 if the residuals are independent across subcarriers, as noise is, and up to M if they repeat."""
    responses = manifold.response(fit.coordinates, fit.coupling)
    residual, amplitudes = residual_rows(responses, data)
    relative = (amplitudes.conj() @ residual) * responses.conj()
    floor = 1e-10 * energy(data.flatten(2)).square().sum(1) / manifold.outputs
    return energy(relative.sum(1).flatten(1)) / (energy(relative.flatten(1)) + floor + TINY)
