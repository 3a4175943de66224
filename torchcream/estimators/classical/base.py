"""What the classical methods share: whitening, averaging, and a result with the method's own spectrum."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcream.errors import IdentifiabilityError, OptionError, require_count
from torchcream.estimators.base import Estimator, holds_data
from torchcream.estimators.classical.aperture import Aperture
from torchcream.estimators.classical.peaks import Peaks, Spectrum
from torchcream.estimators.result import Estimate, Solution, Start
from torchcream.estimators.spectrum import drawn, drawn_mesh
from torchcream.fitting.subspace import Subspace, signal_subspace, whitened_chunks
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold


@dataclass(frozen=True)
class Task:
    """B captures in which to find K sources."""

    aperture: Aperture
    snapshots: Tensor
    """(B, M, P, T) as they were recorded."""
    snapshot_count: int
    sources: int
    shared_subspace: Subspace | None = None

    def data(self) -> Tensor:
        """(B, M, P, T) whitened and averaged, at a scale of about 1. A capture that is not finite becomes zero."""
        chunks = whitened_chunks(self.snapshots, self.aperture.manifold.whitener)
        whitened = torch.cat([part.clone() for part in chunks])
        finite = whitened.detach().sum((1, 2, 3), keepdim=True).isfinite()
        return self.aperture.averaged(whitened if finite.is_meta or finite.all() else torch.where(finite, whitened, 0))

    def subspace(self) -> Subspace:
        """The K leading eigenvectors of each subcarrier's `data`."""
        aperture = self.aperture
        looks = self.snapshot_count * aperture.subarrays * (2 if aperture.forward_backward else 1)
        if self.sources > looks:
            raise IdentifiabilityError(
                f"too many sources: {aperture.user} needs a snapshot for each, and there are {looks} for "
                f"{self.sources}; the joint method does not"
            )
        if aperture.averages:
            return signal_subspace(self.data(), self.sources, None, looks, False, thorough=True)
        if self.shared_subspace is not None:
            return self.shared_subspace
        return signal_subspace(self.snapshots, self.sources, aperture.manifold.whitener, looks, False, thorough=True)

    def spectrum_bytes(self, rows: int) -> int:
        """About the memory for one point of a spectrum that compares each subcarrier's response with some rows."""
        batch, subcarriers, outputs, _ = self.snapshots.shape
        return 32 * subcarriers * max(outputs, batch * rows)


class Classical(Estimator):
    """A method that trusts the array model, and fits nothing of the array. Subclasses write `_locate`."""

    name = "this method"
    forward_backward = False
    subarrays = 1

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        """The sources, and the spectrum that shows them."""
        raise NotImplementedError

    def _estimate(
        self,
        manifold: Manifold,
        snapshots: Tensor,
        sources: int,
        snapshot_count: int,
        spectrum: bool,
        start: Start | None = None,
        subspace: Subspace | None = None,
    ) -> Estimate:
        if start is not None:
            raise OptionError(f"{self.name} takes no start")
        if self.subarrays > 1 and max(1, sources) > manifold.outputs - self.subarrays:
            raise IdentifiabilityError(
                f"{self.subarrays} subarrays of {manifold.outputs} channels are too short for {sources} sources: "
                f"take at most {manifold.outputs - max(1, sources)}"
            )
        aperture = Aperture(manifold, self.name, self.forward_backward, self.subarrays)
        # A capture without sources still has a spectrum.
        peaks, own = self._locate(Task(aperture, snapshots, snapshot_count, max(1, sources), subspace))
        solution = Solution.uncoupled(peaks.coordinates[:, :sources], self.model.subcarriers)
        if sources:
            solution = replace(solution, converged=peaks.converged, resolved=peaks.resolved)
        estimate = solution.completed(manifold).publish(self.model, manifold.chart, holds_data(snapshots), snapshots)
        return _with_spectrum(estimate, manifold, own, solution.coordinates.detach()) if spectrum else estimate


class Averaging(Classical):
    """A classical method that can first average the covariance, so that it separates coherent sources."""

    def __init__(self, model: ArrayModel, *, forward_backward: bool = False, subarrays: int = 1) -> None:
        super().__init__(model)
        require_count("subarrays", subarrays)
        if not isinstance(forward_backward, bool):
            raise OptionError(f"forward_backward must be true or false, not {forward_backward!r}")
        self.forward_backward, self.subarrays = forward_backward, subarrays
        # The subspace that a sweep shares is that of the plain covariance.
        self.uses_subspace = self.uses_subspace and not forward_backward and subarrays == 1


def _with_spectrum(estimate: Estimate, manifold: Manifold, spectrum: Spectrum, found: Tensor) -> Estimate:
    """`estimate` with the spectrum on a fine mesh, which passes through the (B, K, A) peaks."""
    mesh = drawn_mesh(manifold)
    points, terms = mesh.expand(len(found), -1, -1), spectrum.at(mesh[None])
    if found.shape[1]:
        nearest = (mesh - found[:, :, None]).norm(dim=-1).argmin(-1)
        points = points.scatter(1, nearest[..., None].expand_as(found), found)
        terms = terms.scatter(2, nearest[:, None].expand(-1, terms.shape[1], -1), spectrum.terms(found))
    return drawn(estimate, manifold, points, terms, manifold.chart.has_elevation)
