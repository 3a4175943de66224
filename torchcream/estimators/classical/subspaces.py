"""Wideband methods that search with the signal subspace. U_m is its basis at subcarrier m, and a a unit response."""

import torch
from torch import Tensor

from torchcream._algebra import TINY, eigh, inner
from torchcream._tensors import pick
from torchcream.errors import IdentifiabilityError, OptionError, require_count
from torchcream.estimators.classical.aperture import captured
from torchcream.estimators.classical.base import Averaging, Classical, Task
from torchcream.estimators.classical.beams import beam_spectrum
from torchcream.estimators.classical.focusing import Focus, null_of
from torchcream.estimators.classical.peaks import Peaks, Spectrum, descend
from torchcream.fitting.search import Grid
from torchcream.model.array import ArrayModel

# A minimum's value is flat, so it is exact long before its place is: this many of Newton's steps will do.
_DEPTH_STEPS = 3


class NormMusic(Averaging):
    """MUSIC in which every subcarrier has the same vote: the peaks of Σ_m min(n_m)/n_m, for n_m = 1 − ‖U_mᴴ·a‖².

    Args:
        forward_backward, subarrays: as for `Capon`.
    """

    name = "norm-music"

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        aperture, subspace = task.aperture, task.subspace()
        batch, subcarriers = subspace.active.shape

        def own_nulls(points: Tensor) -> Tensor:
            """Each subcarrier at its own points: (B·M, G, A) to (B·M, G)."""
            responses = aperture.response(points.unflatten(0, (batch, subcarriers)))
            return null_of(captured(subspace.basis, responses)).flatten(0, 1)

        # The depth is found off the grid, or it would say only how near a source is to a grid point.
        with torch.no_grad():
            coarse = Grid(aperture.manifold)
            overlap = beam_spectrum(task, subspace.basis).at(coarse.points[None]).flatten(0, 1)
            starts = coarse.points[coarse.peaks(overlap + TINY, task.sources)[0]]
            deepest, _ = descend(own_nulls, starts, aperture.manifold.chart.beamwidth, most_steps=_DEPTH_STEPS)
        depth = own_nulls(deepest).amin(-1).view(batch, subcarriers, 1) * subspace.active[..., None]
        spectrum = beam_spectrum(task, subspace.basis, lambda overlap: depth / null_of(overlap))
        return spectrum.peaks(aperture.manifold, task.sources), spectrum


class Cssm(Averaging):
    """The coherent signal-subspace method: MUSIC on one covariance, into which all the subcarriers are focused.

    Args:
        passes: how often it focuses, each time at the directions that it last found.
        forward_backward, subarrays: as for `Capon`.
    """

    name = "cssm"

    def __init__(
        self, model: ArrayModel, *, passes: int = 3, forward_backward: bool = False, subarrays: int = 1
    ) -> None:
        super().__init__(model, forward_backward=forward_backward, subarrays=subarrays)
        require_count("passes", passes)
        self.passes = passes

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        focus = Focus(task)
        directions = focus.first_directions()
        for _ in range(focus.passes_needed(self.passes)):
            spectrum = focus.spectrum(focus.basis(directions))
            peaks = spectrum.peaks(task.aperture.manifold, task.sources)
            directions = peaks.coordinates
        return peaks, spectrum


class Tops(Classical):
    """The test of orthogonality of projected subspaces, which compares the subcarriers without focusing them.

    The basis U₀ of the most precise subcarrier is moved to every other by Φ_m = diag(a_m/a₀), and what lies along a_m
    is projected out, which gives V_m. Towards a source, a combination of its columns is orthogonal to every noise
    subspace, so the spectrum is 1 over the least eigenvalue of Σ_m V_mᴴ·(I − U_m·U_mᴴ)·V_m. It wants a wide band.
    """

    name = "tops"

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        aperture = task.aperture
        aperture.require_elements()
        if self.model.is_directional:
            raise OptionError("tops needs elements that are equally sensitive all round; use norm-music or joint")
        frequencies_hz = aperture.manifold.layout.frequencies_hz
        if frequencies_hz.min() == frequencies_hz.max():
            raise IdentifiabilityError("tops needs at least two frequencies; use norm-music on a narrowband capture")
        subspace = task.subspace()
        bases = aperture.at_elements(subspace.basis)
        precision = subspace.weights()[..., -1] * subspace.active * aperture.manifold.wavenumbers.square()
        reference = precision.argmax(1, keepdim=True)
        others = subspace.active.scatter(1, reference, False)
        first, bases = pick(bases, reference), bases * others[..., None, None]
        batch, subcarriers, sources, elements = bases.shape

        def terms(points: Tensor) -> Tensor:
            # Φ_m is unitary and takes a₀ to a_m, so the projection can be made once, at the reference.
            phases = torch.sgn(aperture.element_response(points))
            at_reference = pick(phases.expand(batch, -1, -1, -1), reference)[:, 0, :, None]
            turned = first * at_reference.conj()
            projected = turned - turned.mean(-1, keepdim=True)
            # (B, G, M·K, N): each basis, turned back so that the hypothesis is a vector of ones.
            turned_bases = (bases[:, None] * phases.transpose(1, 2).conj()[..., None, :]).flatten(2, 3)
            inside = inner(turned_bases, projected)
            matrix = others.sum(1)[:, None, None, None] * inner(projected, projected) - inside.mH @ inside
            return 1 / (_least_eigenvalue(matrix).clamp(min=0) + 1e-13)[:, None]

        spectrum = Spectrum(terms, 32 * batch * subcarriers * sources * elements)
        # In a narrow band a source is a needle on a high floor, which a grid misses. MUSIC shows where to look.
        with torch.no_grad():
            hints = beam_spectrum(task, subspace.basis).peaks(aperture.manifold, sources).coordinates
        return spectrum.peaks(aperture.manifold, sources, hints), spectrum


def _least_eigenvalue(matrices: Tensor) -> Tensor:
    """As a Rayleigh quotient, whose derivative needs none of the eigenvector's."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0].real
    vector = eigh(matrices.detach())[1][..., :1]
    return (vector.mH @ matrices @ vector)[..., 0, 0].real
