"""The network as an estimator, and as the start of a model-based one."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcream._files import PathLike
from torchcream.errors import IdentifiabilityError, OptionError
from torchcream.estimators.base import Estimator
from torchcream.estimators.music.cream import CreamMusic
from torchcream.estimators.result import Solution, Start
from torchcream.estimators.started import Started
from torchcream.fitting.subspace import Subspace
from torchcream.learned.checkpoint import find_checkpoint, read_network
from torchcream.learned.features import network_input
from torchcream.learned.network import Refinement, peaks_only
from torchcream.model.array import ArrayModel
from torchcream.model.manifold import Manifold

# A source midway between two cells gives each less than certainty.
_PRESENT_LOGIT = -1.0


class Learned(Estimator):
    """Directions and coupling from a trained network alone. It ignores the model's calibration.

    Args:
        checkpoint: a file from `torchcream train`; by default the shipped one that fits the array.
    """

    uses_subspace = False

    def __init__(self, model: ArrayModel, checkpoint: PathLike | None = None) -> None:
        super().__init__(model)
        self.network = read_network(find_checkpoint(model, checkpoint)).requires_grad_(False)
        self.network.to(model.positions_m.device)

    def _predict(self, snapshots: Tensor, sources: int) -> tuple[Refinement, Tensor]:
        """The network's answer in the model's order of subcarriers, with the leading 1, and its peaks' logits."""
        if sources > self.network.most_sources:
            raise IdentifiabilityError(f"too many sources: this network finds at most {self.network.most_sources}")
        signals, spacings, order = network_input(self.model, snapshots)
        # The network is single precision, whatever `.double()` has made of its weights.
        found, logits = self.network.float()(signals, spacings, sources, self._cells_in_view())
        back = order.argsort()
        coupling = pad(found.coupling[:, back].to(torch.complex128), (1, 0), value=1)
        coupling_std = pad(found.coupling_std[:, back].double(), (1, 0))
        return Refinement(found.sines.double(), found.sine_std, coupling, coupling_std), logits

    def _cells_in_view(self) -> Tensor | None:
        """(G,) which cells of the heat map a source can be in."""
        if self.model.view.is_whole:
            return None
        chart = self.model.layout.chart(self.network.sines.device)
        return self.model.view.images(chart, self.network.sines.double()[:, None])[1].amin(-1) <= self.network.cell

    def _count(self, snapshots: Tensor, snapshot_count: int) -> Tensor:
        logits, _ = self.network.float().heat_map(*network_input(self.model, snapshots)[:2])
        return (peaks_only(logits, self._cells_in_view()) > _PRESENT_LOGIT).sum(-1).clamp(max=self.network.most_sources)

    def _solve(
        self, manifold: Manifold, snapshots: Tensor, subspace: Subspace | None, sources: int, start: Start | None
    ) -> Solution:
        if start is not None:
            raise OptionError("the learned method takes no start")
        found, logits = self._predict(snapshots, sources)
        zeros = torch.zeros(len(snapshots), dtype=torch.long, device=snapshots.device)
        resolved = (logits > _PRESENT_LOGIT).all(-1)
        return Solution(found.sines[..., None], found.coupling, zeros + self.network.band, zeros, zeros == 0, resolved)


class WarmStart(Started):
    """A model-based estimator that starts from the network's directions and coupling.

    `CreamMusic` also takes the coupling, with the network's confidence, as a prior.

    Args:
        solver: makes the estimator from the model: `CreamMusic`, which gives `cream-warm`, `Joint`, or a
            `functools.partial` of either.
        checkpoint: as for `Learned`.
    """

    def __init__(
        self,
        model: ArrayModel,
        solver: Callable[[ArrayModel], Estimator] = CreamMusic,
        checkpoint: PathLike | None = None,
    ) -> None:
        super().__init__(model, solver)
        self.learned = Learned(model, checkpoint)

    def _first_guess(self, manifold: Manifold, snapshots: Tensor, sources: int) -> Start:
        with torch.no_grad():
            found, _ = self.learned._predict(snapshots, sources)
        if self.model.calibration is not None:
            # The calibration already accounts for the coupling that the network saw.
            found = replace(found, coupling=pad(found.coupling[..., :1], (0, found.coupling.shape[-1] - 1)))
        azimuth_deg, elevation_deg = manifold.chart.angles_deg(found.sines[..., None].nan_to_num(0))
        return Start(found.coupling.nan_to_num(0), azimuth_deg, elevation_deg, found.coupling_std.nan_to_num(1))
