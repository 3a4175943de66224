"""A Gaussian process about the ideal array, at each frequency.

Element n answers the direction d with its ideal response a_n(d) times 1 + r_n(d). The error r_n is the channel's gain
and what other points re-radiate (see `model/table.py` for their kernels). With v_np for its coupling to the element p,

    K_n(d, d′) = κ_own(d − d′) + a_n(d)*·a_n(d′)·(Σ_p v_np·a_p(d)·a_p(d′)* + κ_all(d − d′)).

A reference gives the ratios y_n(d) only up to a complex factor c_d. Let P_n = (K_n + noise)⁻¹, Y_n = diag(y_n) and
Q = Σ_n Y_nᴴ·P_n·Y_n. By Laplace's approximation in c, the negative logarithm of the evidence is

    Σ_n [(Y_n·c − 1)ᴴ·P_n·(Y_n·c − 1) − log det P_n] + log det Q − (N − 1)·Σ_d log|c_d|².

Its derivative by K_n is P_n − w_n·w_nᴴ − P_n·Y_n·Q⁻¹·Y_nᴴ·P_n, with the weights w_n = P_n·(Y_n·c − 1).
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchcream._algebra import diagonal, energy, identity, phasor, power, regularised
from torchcream.model.table import cloud_kernels

# The variances of the gain, two clouds about the element, the cloud about all, the coupling, and what no two directions
# share. Each has a gamma prior, whose cost is v/scale − shape·log v. Where the references cannot tell them apart, they
# share a small error by their shapes. Antennas err by a bounded amount, so a large error goes to the gains.
_SHAPES = (0.5, 0.5, 0.5, 0.5, 0.5, 0.25)
_SCALES = (10.0, 0.1, 0.1, 0.1, 0.1, 0.1)
_FIRST_VARIANCES = (1e-2, 1e-2, 1e-3, 1e-2, 1e-2, 1e-4)
# Then, times the wavenumber, the sizes of the element's clouds, and the other's blur and reach beyond the elements.
# Last comes the power of distance by which the coupling's variance falls. Each is log-normal about these.
_USUAL_SIZES, _SIZE_DEVIATION, _SIZE_RANGE = (1.5, 5.0, 1.0, 4.0, 2.0), 0.7, 30.0
# Rounding in a kernel matrix is far below this share of the response's power.
_JITTER = 1e-10
_FACTOR_STEPS, _EVIDENCE_STEPS = 12, 60


@dataclass(frozen=True)
class Measured:
    """Responses over the ideal ones in D directions at F frequencies, each of unit mean power and unknown phase."""

    directions: Tensor
    """(D, 3) unit vectors."""
    wave_vectors: Tensor
    """(F, N, 3) wavenumbers times the elements' positions about their centre."""
    ratios: Tensor
    """(F, N, D)."""
    noise: Tensor
    """(F, N, D) variances of the ratios."""

    def part(self, frequencies: Tensor | slice = slice(None), directions: Tensor | slice = slice(None)) -> "Measured":
        ratios, noise = (values[frequencies][..., directions] for values in (self.ratios, self.noise))
        return Measured(self.directions[directions], self.wave_vectors[frequencies], ratios, noise)

    def ideal(self, directions: Tensor) -> Tensor:
        """(F, N, G) responses to (G, 3) directions."""
        return phasor(self.wave_vectors @ directions.T)


class Prior:
    """The kernels, from the logarithms of their variances and sizes.

    Args:
        wave_vectors: (N, 3) in mid-band.
        axes: (3, 3) the array's own axes as rows, and zeros for those along which it does not extend.
        least_gain: is added to the gains' variance, where a fit to the same references has already taken gains out.
    """

    def __init__(self, logarithms: Tensor, wave_vectors: Tensor, axes: Tensor, least_gain: float) -> None:
        variances, sizes = logarithms[: len(_SHAPES)].exp(), logarithms[len(_SHAPES) :].exp()
        self.variances = variances[:4] + variances.new_tensor([least_gain, 0, 0, 0])
        self.sizes = torch.cat([sizes.new_zeros(1), sizes[:3]])
        self.box = axes * ((wave_vectors @ axes.T).abs().amax(0) + sizes[3])[:, None]
        distances = (wave_vectors[:, None] - wave_vectors).norm(dim=-1)
        nearness = (1 + distances) ** -sizes[4] * (1 - identity(distances))
        self.coupling = variances[4] * nearness / nearness.sum(-1).mean()
        """(N, N) v_np."""
        self.roughness = variances[5]

    def covariance(self, measured: Measured, directions: Tensor, elements: Tensor | slice = slice(None)) -> Tensor:
        """(F, N, G, D) K_n between (G, 3) directions and the measured ones."""
        own, every = cloud_kernels(directions[:, None], measured.directions, self.variances, self.sizes, self.box)
        waves = measured.ideal(directions)[..., None] * measured.ideal(measured.directions).conj()[:, :, None]
        coupled = (self.coupling[elements] @ torch.view_as_real(waves).flatten(2)).unflatten(2, (*waves.shape[2:], 2))
        return waves[:, elements].conj() * (torch.view_as_complex(coupled) + every[:, 0]) + own[:, 0]

    def noisy(self, measured: Measured, elements: Tensor | slice = slice(None)) -> Tensor:
        """(F, N, D, D) K_n + noise."""
        noise = torch.diag_embed(measured.noise[:, elements] + self.roughness + _JITTER)
        return self.covariance(measured, measured.directions, elements) + noise

    def weights(self, measured: Measured) -> Tensor:
        """(F, N, D)."""
        return _Solved(self.noisy(measured), measured.ratios).weights

    def variance(self, measured: Measured, directions: Tensor, elements: Tensor) -> Tensor:
        """(G,) what the references leave of the variance of r, as a mean over the frequencies and these elements."""
        factor = torch.linalg.cholesky_ex(self.noisy(measured, elements)).L
        known = [
            energy(torch.linalg.solve_triangular(factor, self.covariance(measured, part, elements).mH, upper=False).mT)
            for part in directions.split(128)
        ]
        whole = self.variances.sum() + self.coupling[elements].sum(-1).mean() + self.roughness
        return (whole - torch.cat(known, -1).mean((0, 1))).clamp(min=_JITTER)


class _Solved:
    """The factors and the weights for (F, N, D, D) covariances and (F, N, D) ratios."""

    def __init__(self, covariances: Tensor, ratios: Tensor) -> None:
        factor, freedom = torch.linalg.cholesky_ex(covariances).L, ratios.shape[1] - 1
        self._precision = torch.cholesky_inverse(factor)
        self._pulls = ratios.conj()[..., None] * self._precision
        self._form = torch.linalg.cholesky_ex(regularised((self._pulls * ratios[:, :, None]).sum(1))).L
        # The cost is stationary where Q·c = Σ_n Y_nᴴ·P_n·1 + (N − 1)/c*. Whole steps towards that would oscillate.
        pull = self._pulls.sum((1, 3))[..., None]
        factors = torch.ones_like(pull)
        for _ in range(_FACTOR_STEPS):
            factors = (factors + torch.cholesky_solve(pull + freedom / factors.conj(), self._form)) / 2
        errors = factors.mT * ratios - 1
        self.weights = (self._precision @ errors[..., None])[..., 0]
        volume = 2 * (diagonal(factor).log().sum() + diagonal(self._form).log().sum())
        self.cost = (errors.conj() * self.weights).real.sum() + volume - freedom * power(factors).log().sum()

    def slopes(self) -> Tensor:
        """(F, N, D, D) derivatives of the cost by the covariances."""
        halves = torch.linalg.solve_triangular(self._form[:, None], self._pulls, upper=False)
        return self._precision - self.weights[..., None] * self.weights.conj()[..., None, :] - halves.mH @ halves


@torch.inference_mode(False)
def most_evident(measured: Measured, axes: Tensor, least_gain: float) -> Prior:
    """The prior of the greatest evidence. An array's error repeats across the band, so the frequencies count as one."""
    # A tensor that was made in inference mode cannot enter a gradient, and a copy can.
    measured, axes = Measured(*(values.clone() for values in vars(measured).values())), axes.clone()
    middle, count = measured.wave_vectors.mean(0), len(measured.wave_vectors)
    shapes, scales, usual = (middle.new_tensor(values) for values in (_SHAPES, _SCALES, _USUAL_SIZES))

    def cost(given: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            logarithms = middle.new_tensor(given).requires_grad_()
            variances, sizes = logarithms[: len(_SHAPES)], logarithms[len(_SHAPES) :]
            charge = (variances.exp() / scales - shapes * variances).sum()
            charge = charge + ((sizes - usual.log()) / _SIZE_DEVIATION).square().sum() / 2
            covariances = Prior(logarithms, middle, axes, least_gain).noisy(measured)
            solved = _Solved(covariances.detach(), measured.ratios)
            outer = (solved.slopes() / count, torch.ones_like(charge))
            (slopes,) = torch.autograd.grad((covariances, charge), logarithms, outer)
        return float((solved.cost / count + charge.detach()).nan_to_num(1e30)), slopes.nan_to_num(0).numpy(force=True)

    bounds = [(_JITTER, max(_SCALES))] * len(_SHAPES) + [
        (size / _SIZE_RANGE, size * _SIZE_RANGE) for size in _USUAL_SIZES
    ]
    first, options = np.log([*_FIRST_VARIANCES, *_USUAL_SIZES]), {"maxfun": _EVIDENCE_STEPS, "ftol": 1e-5, "gtol": 0.1}
    found = minimize(cost, first, jac=True, method="L-BFGS-B", bounds=np.log(bounds), options=options)
    return Prior(middle.new_tensor(found.x), middle, axes, least_gain)
