"""Methods that steer a beam and measure its power. a is a response of unit norm, and R_m a subcarrier's covariance."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcream._algebra import TINY, diagonal, identity
from torchcream.errors import OptionError
from torchcream.estimators.classical.aperture import captured, factor_of
from torchcream.estimators.classical.base import Averaging, Classical, Task
from torchcream.estimators.classical.peaks import Peaks, Spectrum
from torchcream.fitting.search import Grid
from torchcream.model.array import ArrayModel


class Beamformer(Classical):
    """The delay-and-sum, or Bartlett, beamformer: the peaks of Σ_m aᴴ·R_m·a.

    It cannot separate sources within a beamwidth, and each source's sidelobes pull at the others.
    """

    name = "beamformer"
    uses_subspace = False

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        spectrum = beam_spectrum(task, _fewest_rows(task.data()), sharp=False)
        return spectrum.peaks(task.aperture.manifold, task.sources), spectrum


class SrpPhat(Classical):
    """Steered response power with the phase transform: the beamformer on the phases y/|y| of the snapshots alone.

    Every snapshot of every subcarrier has the same vote, however loud it is. Of a capture that is given as
    covariances, each entry of those is reduced to its phase instead.
    """

    name = "srp-phat"
    uses_subspace = False

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        data, aperture = task.data(), task.aperture
        if task.snapshot_count == data.shape[-1]:
            rows = _fewest_rows(torch.sgn(data))
        else:
            # Phases alone can make a matrix indefinite. A constant on its diagonal mends that, and moves no peak.
            phases = torch.sgn(data @ data.mH).to(torch.complex128)
            rows = factor_of(phases + data.shape[-2] * torch.diag_embed(diagonal(phases))).mT
        spectrum = beam_spectrum(task, rows, sharp=False)
        if not aperture.manifold.plain:
            scale = 1 / math.sqrt(aperture.channels)
            spectrum = Spectrum(
                lambda points: captured(rows, scale * torch.sgn(aperture.response(points))),
                spectrum.bytes_per_point,
                sharp=False,
            )
        return spectrum.peaks(aperture.manifold, task.sources), spectrum


class Capon(Averaging):
    """The minimum-variance beamformer: the peaks of Σ_m 1/(aᴴ·(R_m + δ_m·I)⁻¹·a).

    Args:
        loading: δ, as a share of the mean power of a channel. It lets R be inverted with few snapshots; less of it
            gives sharper peaks.
        forward_backward: average each covariance with its mirror image, on an array that is symmetric about its centre.
        subarrays: smooth the covariance over this many overlapping parts of an evenly spaced line.
    """

    name = "capon"
    uses_subspace = False

    def __init__(
        self, model: ArrayModel, *, loading: float = 1e-3, forward_backward: bool = False, subarrays: int = 1
    ) -> None:
        super().__init__(model, forward_backward=forward_backward, subarrays=subarrays)
        if not (isinstance(loading, int | float) and 0 <= loading < math.inf):
            raise OptionError(f"loading must be a finite number of at least 0, not {loading!r}")
        self.loading: float = loading

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        data = task.data().to(torch.complex128)
        covariance = data @ data.mH
        level = diagonal(covariance).mean(-1)[..., None, None]
        # Each subcarrier is inverted at a level of 1, so that a silent one simply adds nothing.
        scaled = torch.where(level > TINY, covariance / level.clamp(min=TINY), identity(covariance))
        factor = factor_of(scaled + self.loading * identity(scaled))
        rows = torch.linalg.solve_triangular(factor, identity(factor), upper=False).conj().resolve_conj()
        spectrum = beam_spectrum(task, rows, lambda forms: level[..., 0] / forms)
        return spectrum.peaks(task.aperture.manifold, task.sources), spectrum


def beam_spectrum(
    task: Task, rows: Tensor, shape: Callable[[Tensor], Tensor] = lambda forms: forms, sharp: bool = True
) -> Spectrum:
    """Σ_m shape(Σ_r |rowᵣᴴ·a|²) for (B, M, R, P) rows. `shape` maps (B, M, G) to (B, M, G)."""
    aperture = task.aperture

    def score(squares: Tensor, energies: Tensor) -> Tensor:
        return shape((squares.sum(2) / energies.clamp(min=1e-30)).transpose(0, 1)).transpose(0, 1)

    def scan(grid: Grid) -> Tensor:
        return grid.scan(rows, score)

    return Spectrum(
        lambda points: shape(captured(rows, aperture.response(points))),
        task.spectrum_bytes(rows.shape[-2]),
        None if aperture.averages else scan,
        sharp,
    )


def _fewest_rows(data: Tensor) -> Tensor:
    """(B, M, R, P) double rows with the covariance of (B, M, P, T) data: the snapshots, or P rows if they are more."""
    if data.shape[-1] <= data.shape[-2]:
        return data.mT.to(torch.complex128)
    # The floor outweighs the rounding errors of the product, and moves no peak.
    return factor_of((data @ data.mH).to(torch.complex128), 4 * data.shape[-2] * torch.finfo(data.dtype).eps).mT
