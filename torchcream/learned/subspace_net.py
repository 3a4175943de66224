"""A small network that refines each subcarrier's covariance, and is trained through MUSIC.

The idea is that of Shmuel, Merkofer, Revach, van Sloun and Shlezinger, "SubspaceNet: Deep Learning-Aided Subspace
Methods for DoA Estimation". A network turns the measured covariance into one that a subspace method can use. Nobody
knows what that should be, so it is trained on the errors of the directions.

Theirs convolves autocorrelations at several lags, outputs a Gram matrix, and is trained through root-MUSIC on a line.
This one is a perceptron that sees each subcarrier's covariance R, and shares what it sees across the band. It outputs
A₁·R·A₁ᴴ + A₂·R·A₂ᴴ + A₃·R*·A₃ᴴ, mixing each A from learned matrices, and is trained through MUSIC on any array.
That form can undo coupling, and can smooth or mirror R to separate coherent sources. It starts close to R itself.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from torchcream._algebra import TINY, diagonal, identity
from torchcream.errors import CalibrationError, require_count
from torchcream.estimators.classical.aperture import Aperture, captured, factor_of
from torchcream.estimators.classical.base import Task
from torchcream.estimators.classical.focusing import null_of
from torchcream.estimators.classical.peaks import Spectrum
from torchcream.fitting.subspace import signal_subspace
from torchcream.learned.features import pitches_of
from torchcream.model.array import ArrayModel
from torchcream.model.layout import Layout
from torchcream.model.manifold import Manifold

# Three maps act on the covariance: two on itself, and one on its conjugate.
_MAPS = 3
_FIRST_LAGS = 5
# The loss stops rewarding errors below this many beamwidths, and nulls below this share of a response.
_GOOD_ERROR, _GOOD_NULL = 2e-3, 1e-4


class Refiner(nn.Module):
    """Maps a covariance R to A₁·R·A₁ᴴ + A₂·R·A₂ᴴ + A₃·R*·A₃ᴴ, and gives its subcarrier a weight.

    Each A is a sum of learned matrices, whose factors a perceptron reads from R. That form holds the undoing of
    coupling, smoothing and forward-backward averaging, and is always a covariance. It starts near A₁ = I alone.
    """

    def __init__(self, layout: Layout, width: int, matrices: int) -> None:
        super().__init__()
        elements = len(layout.positions_m)
        self.register_buffer("upper", torch.triu_indices(elements, elements), persistent=False)
        self.encode = nn.Linear(3 * self.get_buffer("upper").shape[1], width)
        self.describe = nn.Linear(6 + elements, width)
        self.own, self.everywhere = nn.Linear(width, width), nn.Linear(width, width)
        self.read = nn.Linear(width, 2 * _MAPS * matrices + 1)
        self.matrices = nn.Parameter(_first_matrices(layout, matrices))
        with torch.no_grad():
            self.read.weight.mul_(0.05)
            self.read.bias.mul_(0.3)

    def forward(self, factor: Tensor, pitches: Tensor, sources: int, snapshot_count: int) -> tuple[Tensor, Tensor]:
        """A (B, M, P, 3·P) factor of the refined covariances, and (B, M) positive weights.

        `factor` is (B, M, P, P) with F·Fᴴ = R at a mean power of 1, and `pitches` the (M,) spacing in wavelengths.
        """
        dtype = self.matrices.dtype
        covariance = (factor @ factor.mH).to(dtype.to_complex())
        # Squaring lowers the noise, and its trace says how much of the power lies in a few directions.
        square = covariance @ covariance
        spread = diagonal(square).mean(-1, keepdim=True).clamp(min=1)
        rows, columns = self.get_buffer("upper")
        entries = square[..., rows, columns] / spread
        counts = spread.new_tensor([sources - 2, np.log10(snapshot_count) - 1.5]).expand(*spread.shape[:2], -1)
        band_place = (40 * (pitches.to(dtype) - 0.475))[:, None].expand_as(spread)
        # Like elements receive equal powers, so a ripple across them is the plainest sign of a faulty array.
        ripple = diagonal(square) / spread - 1
        sizes = [
            (part.square().mean(-1, keepdim=True) + 1e-6).log() / 2 + 2.5 for part in (ripple, ripple.mean(1, True))
        ]
        summary = [spread.log() - 1.5, band_place, counts, sizes[0], sizes[1].expand_as(spread), torch.tanh(5 * ripple)]
        hidden = self.encode(torch.cat([entries.real / 2, entries.imag / 2, entries.abs() - 1], -1) / 4)
        hidden = hidden + self.describe(torch.cat(summary, -1))
        hidden = hidden + self.own(gelu(hidden)) + self.everywhere(gelu(hidden).mean(1, keepdim=True))
        outputs = self.read(gelu(hidden))
        factors = torch.complex(*outputs[..., 1:].unflatten(-1, (2, _MAPS, -1)).unbind(-3))
        maps = (factors @ torch.view_as_complex(self.matrices).flatten(1)).unflatten(-1, factor.shape[-2:]) / 4
        first, second, third = maps.to(factor.dtype).unbind(2)
        refined = torch.cat([(first + identity(first)) @ factor, second @ factor, third @ factor.conj()], -1)
        return refined, torch.sigmoid(outputs[..., 0]).double()


class SubspaceNetwork(nn.Module):
    """The `Refiner` with MUSIC behind it, as `torchcream train network=subspace` trains it.

    Args:
        width: of the perceptron's layers.
        matrices: how many learned matrices the maps are made of.
    """

    def __init__(self, model: ArrayModel, width: int = 96, matrices: int = 20) -> None:
        super().__init__()
        require_count("width", width)
        require_count("matrices", matrices, _FIRST_LAGS + 1)
        if model.outputs != model.elements:
            raise CalibrationError("subspace-net needs an output for every element; use joint on this array")
        self.options = {"width": width, "matrices": matrices}
        self.model, self.refiner = model, Refiner(model.layout, width, matrices)

    def spectrum(self, task: Task) -> Spectrum:
        """1 over the weighted mean of the refined covariances' null spectra."""
        data = task.data().to(torch.complex128)
        covariance = data @ data.mH
        level = diagonal(covariance).mean(-1)
        factor = factor_of(covariance / (level[..., None, None] + TINY))
        pitches = torch.as_tensor(pitches_of(self.model), device=data.device)
        refined, weights = self.refiner(factor, pitches, task.sources, task.snapshot_count)
        basis = signal_subspace(refined, task.sources, None, refined.shape[-1], False).basis
        weights = weights * (level > 0) + TINY
        weights = (weights / weights.sum(1, keepdim=True))[..., None]

        def terms(points: Tensor) -> Tensor:
            return 1 / (weights * null_of(captured(basis, task.aperture.response(points)))).sum(1, keepdim=True)

        return Spectrum(terms, task.spectrum_bytes(task.sources))

    def forward(self, snapshots: Tensor, sources: int) -> tuple[Tensor, Tensor]:
        """(B, K) azimuths and elevations in degrees."""
        manifold, spectrum = self._spectrum_of(snapshots, sources)
        return manifold.chart.angles_deg(spectrum.peaks(manifold, sources).coordinates)

    def loss(self, snapshots: Tensor, azimuth_deg: Tensor, elevation_deg: Tensor) -> dict[str, Tensor]:
        """How far the peak nearest to each true source is from it, and how shallow the null at the source is."""
        manifold, spectrum = self._spectrum_of(snapshots, azimuth_deg.shape[-1])
        truth = manifold.chart.coordinates(azimuth_deg, elevation_deg)
        errors = (spectrum.climb(manifold, truth).coordinates - truth) / manifold.chart.beamwidth
        return {
            "direction": torch.log1p(errors.square().sum(-1) / _GOOD_ERROR**2).mean() / 2,
            "null": torch.log1p(1 / (spectrum.terms(truth) * _GOOD_NULL)).mean(),
        }

    def _spectrum_of(self, snapshots: Tensor, sources: int) -> tuple[Manifold, Spectrum]:
        manifold = Manifold(self.model)
        task = Task(Aperture(manifold, "subspace-net"), snapshots, snapshots.shape[-1], sources)
        return manifold, self.spectrum(task)


def _first_matrices(layout: Layout, count: int) -> Tensor:
    """(count, N, N, 2) random matrices. The first are those that link near neighbours, and the array's mirror."""
    elements = len(layout.positions_m)
    matrices = torch.randn(count, elements, elements, 2) / (4 * elements**0.5)
    opposite = np.linalg.norm(layout.local_m[:, None] + layout.local_m, axis=-1).argmin(1)
    known = [*(layout.pairs.lags == lag for lag in range(1, _FIRST_LAGS + 1)), np.eye(elements)[opposite]]
    matrices[: len(known)] = 0
    matrices[: len(known), ..., 0] = torch.as_tensor(np.stack(known))
    return matrices
