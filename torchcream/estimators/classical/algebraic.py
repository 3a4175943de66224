"""Methods that solve for the directions on an evenly spaced line, whose response is a = (1, z, z², …).

With ψ the phase between neighbours for a direction cosine of 1, a source at the cosine u has z = exp(j·ψ·u).
"""

import math

import torch
from torch import Tensor

from torchcream._algebra import MOST_EIGH_MATRICES, TINY, identity, inner, power, regularised, solve
from torchcream._tensors import pick
from torchcream.errors import IdentifiabilityError, require_count
from torchcream.estimators.classical.base import Averaging, Task
from torchcream.estimators.classical.focusing import Focus
from torchcream.estimators.classical.peaks import Peaks, Spectrum
from torchcream.model.array import ArrayModel

# Half a wavelength between neighbours, and a little for rounding. Beyond it one z stands for several directions.
_LARGEST_STEP = 1.02 * math.pi
# A subcarrier whose estimate is further than this many beamwidths from the median has found something else.
_OUTLIER = 0.5
# Width, in beamwidths, at which a subcarrier's estimate is drawn.
_DRAWN_WIDTH = 0.05
# Keeps the two roots of a pair apart on exact data, where they would meet on the circle and have no derivative.
_LIFT = 1e-10


class RootMusic(Averaging):
    """MUSIC by the K roots of aᴴ·(I − U·Uᴴ)·a, a polynomial in z, that lie closest to the unit circle.

    Several subcarriers are first focused into one, as `Cssm` does it.

    Args:
        passes: how often it focuses.
        forward_backward, subarrays: as for `Capon`.
    """

    name = "root-music"

    def __init__(
        self, model: ArrayModel, *, passes: int = 2, forward_backward: bool = False, subarrays: int = 1
    ) -> None:
        super().__init__(model, forward_backward=forward_backward, subarrays=subarrays)
        require_count("passes", passes)
        self.passes = passes

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        aperture = task.aperture
        aperture.require_even_line()
        focus = Focus(task)
        step = aperture.phase_steps[focus.reference]
        directions = focus.first_directions()
        for _ in range(focus.passes_needed(self.passes)):
            basis = focus.basis(directions)
            everywhere = aperture.at_elements(basis.expand(-1, self.model.subcarriers, -1, -1))
            cosines = _nearest_roots(pick(everywhere, focus.reference)[:, 0]).angle() / step
            directions = _nearest_alias(cosines, 2 * math.pi / step, directions.detach()[..., 0])[..., None]
        return _as_peaks(directions), focus.spectrum(basis)


class Esprit(Averaging):
    """ESPRIT: the z are the eigenvalues of the least-squares map from the basis U without its last element to U
    without its first.

    Each subcarrier is solved alone. Their estimates are averaged by their precision, without those far from the
    median, and without subcarriers that alias. The spectrum shows where they lie.

    Args:
        forward_backward, subarrays: as for `Capon`.
    """

    name = "esprit"

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        aperture = task.aperture
        aperture.require_even_line()
        steps, beamwidth = aperture.phase_steps, aperture.manifold.chart.beamwidth
        if not steps.is_meta and steps.min() > _LARGEST_STEP:
            raise IdentifiabilityError(
                "esprit needs elements at most half a wavelength apart at some subcarrier; "
                "norm-music and joint serve any array"
            )
        subspace = task.subspace()
        basis = aperture.at_elements(subspace.basis)
        shift = solve(regularised(inner(basis[..., :-1], basis[..., :-1])), inner(basis[..., :-1], basis[..., 1:]))
        # A silent subcarrier gets distinct eigenvalues, so that its gradient is zero and not NaN.
        stand_in = identity(shift) * torch.arange(1, task.sources + 1, device=shift.device)
        shift = torch.where(subspace.active[..., None, None] & shift.isfinite(), shift, stand_in)
        cosines = (_roots(shift).angle() / steps[:, None]).sort(-1).values
        precision = steps.square() / subspace.weights().reciprocal().sum(-1)
        weights = (precision * subspace.active * (steps <= _LARGEST_STEP))[..., None] + TINY
        weights = weights / weights.sum(1, keepdim=True)
        kept = weights * ((cosines - _weighted_median(cosines, weights)).abs() <= _OUTLIER * beamwidth)
        directions = (kept * cosines).sum(1) / kept.sum(1)

        def terms(points: Tensor) -> Tensor:
            distances = (points[:, None, None, :, 0] - cosines[..., None]) / (_DRAWN_WIDTH * beamwidth)
            return weights * (1 / (1 + distances.square())).sum(2)

        agreed = (kept.sum(1) > 0.5).all(-1)
        return _as_peaks(directions[..., None], agreed), Spectrum(terms, task.spectrum_bytes(task.sources))


def _nearest_roots(basis: Tensor) -> Tensor:
    """(B, K) roots inside the unit circle and closest to it, for a (B, K, N) basis. One Newton step gives gradients."""
    sources, elements = basis.shape[-2:]
    # The coefficient of z^l sums the l-th diagonal of I − U·Uᴴ, and U·Uᴴ's diagonals are the basis's autocorrelation.
    lags = torch.fft.ifft(power(torch.fft.fft(basis, 2 * elements - 1)).sum(1)).conj().roll(elements - 1, -1)
    exponents = torch.arange(2 * elements - 1, device=basis.device)
    coefficients = elements * (1 + _LIFT) * (exponents == elements - 1) - lags
    with torch.no_grad():
        leading = coefficients[:, -1:]
        top = -coefficients[:, :-1].flip(-1) / torch.where(leading.abs() > 1e-14, leading, 1e-14)
        below = torch.eye(2 * elements - 3, 2 * elements - 2, dtype=top.dtype, device=top.device)
        roots = _roots(torch.cat([top[:, None], below.expand(len(top), -1, -1)], 1))
        # Roots pair up as z and 1/z*, so the smaller half lies inside.
        roots = pick(roots, roots.abs().argsort(-1)[:, elements - 1 - sources : elements - 1])
        powers = torch.cat([torch.ones_like(roots[..., None]), roots[..., None].expand(-1, -1, 2 * elements - 2)], -1)
        powers = powers.cumprod(-1)
        slope = (coefficients[:, None, 1:] * exponents[1:] * powers[..., :-1]).sum(-1)
        slope = torch.where(slope.abs() > TINY, slope, 1)
    value = (coefficients[:, None] * powers).sum(-1)
    return roots - (value - value.detach()) / slope


def _nearest_alias(cosines: Tensor, period: Tensor, guesses: Tensor) -> Tensor:
    """(B, K) cosines, each moved by whole (B, 1) periods to the visible alias that is closest to one of the guesses."""
    turns = ((guesses[:, None] - cosines.detach()[..., None]) / period[..., None]).round()
    aliases = cosines[..., None] + turns * period[..., None]
    best = pick(aliases, (aliases - guesses[:, None]).abs().argmin(-1, keepdim=True), -1)[..., 0]
    return torch.where(best.abs() <= 1, best, cosines)


def _weighted_median(values: Tensor, weights: Tensor) -> Tensor:
    """(B, 1, K) from (B, M, K) values and (B, M, 1) weights that sum to 1."""
    ordered, order = values.detach().sort(1)
    below = (weights.expand_as(values).gather(1, order).cumsum(1) < 0.5).sum(1, keepdim=True)
    return ordered.gather(1, below.clamp(max=values.shape[1] - 1))


def _as_peaks(directions: Tensor, agreed: Tensor | bool = True) -> Peaks:
    """A cosine well past endfire is no direction, and so resolves no source."""
    real = (directions.detach().abs() < _LARGEST_STEP / math.pi).flatten(1).all(1)
    return Peaks(directions, torch.ones_like(real), real & agreed)


def _roots(matrices: Tensor) -> Tensor:
    """The eigenvalues of (..., K, K) matrices of any kind, a part at a time as for `eigh`."""
    parts = matrices.flatten(0, -3).split(MOST_EIGH_MATRICES)
    return torch.cat([torch.linalg.eigvals(part) for part in parts]).view(matrices.shape[:-1])
