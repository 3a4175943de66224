"""Estimators from networks that serve any geometry: `subspace-net`, and a user's own."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchcream._files import PathLike
from torchcream._names import imported
from torchcream.estimators.base import Estimator
from torchcream.estimators.classical.base import Classical, Task
from torchcream.estimators.classical.peaks import Peaks, Spectrum
from torchcream.learned.checkpoint import find_subspace_checkpoint, read_own_network, read_subspace_network
from torchcream.learned.loss import angles_from
from torchcream.model.array import ArrayModel


class SubspaceNet(Classical):
    """MUSIC on covariances that a trained network has refined, for an array of any shape.

    Args:
        checkpoint: a file from `torchcream train network=subspace`; by default the shipped one that fits the array.
    """

    name = "subspace-net"
    uses_subspace = False

    def __init__(self, model: ArrayModel, checkpoint: PathLike | None = None) -> None:
        super().__init__(model)
        self.network = read_subspace_network(find_subspace_checkpoint(model, checkpoint), model)
        self.network.refiner.requires_grad_(False).to(model.positions_m.device)

    def _locate(self, task: Task) -> tuple[Peaks, Spectrum]:
        spectrum = self.network.spectrum(task)
        return spectrum.peaks(task.aperture.manifold, task.sources), spectrum


class Trained(Estimator):
    """A network of your own, with the weights that `torchcream train network=own` gave it.

    You name the class, and the file gives only its options and weights, so that opening a file runs no code.

    Args:
        network: the class, or its dotted name.
        checkpoint: the training's `network.safetensors`.
    """

    uses_subspace = False

    def __init__(self, model: ArrayModel, network: Callable[..., nn.Module] | str, checkpoint: PathLike) -> None:
        super().__init__(model)
        # The file's weights may include those of an array model, which must not reach the caller's.
        self.network = read_own_network(checkpoint, imported("network", network), copy.deepcopy(model))
        self.network.requires_grad_(False).to(model.positions_m.device)

    def find(self, snapshots: Tensor, sources: int) -> tuple[Tensor, Tensor]:
        return angles_from(self.network, snapshots.to(torch.complex64), sources)
