"""The Lightning module that trains a network."""

import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchcream._files import PathLike
from torchcream.errors import OptionError
from torchcream.learned.batches import Batch
from torchcream.learned.checkpoint import save_network
from torchcream.learned.loss import angles_from, any_losses, losses
from torchcream.learned.network import DirectionNetwork
from torchcream.model.array import ArrayModel
from torchcream.performance.metrics import azimuth_errors_deg

_WARM_UP_SHARE = 0.03


class NetworkTraining(LightningModule):
    """Trains a network that maps (B, M, P, T) snapshots and K to directions, or that has a `loss` of its own.

    It uses AdamW, with a rate that warms up and then falls along a cosine over `steps`, by default all of the
    trainer's. It logs `train_loss`, `val_loss`, `val_median_deg` and `val_over_1_deg`, and the same for `test`.
    """

    def __init__(
        self, network: nn.Module, steps: int | None = None, learning_rate: float = 3e-3, weight_decay: float = 0.01
    ) -> None:
        super().__init__()
        self.network, self.steps, self.learning_rate, self.weight_decay = network, steps, learning_rate, weight_decay
        self._errors_deg: list[Tensor] = []

    def save(self, path: PathLike, model: ArrayModel, **options: Any) -> None:
        """Write the file that `Trained` reads, for a network that was built from `model` and these `options`."""
        save_network(path, self.network, model, options)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        return self._loss("train", batch)

    def validation_step(self, batch: Batch, _: int) -> None:
        self._score("val", batch)

    def test_step(self, batch: Batch, _: int) -> None:
        self._score("test", batch)

    def on_validation_epoch_end(self) -> None:
        self._summarise("val")

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def configure_optimizers(self) -> Any:
        steps = self.steps or self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise OptionError("the learning rate needs to know the end: give steps, or the trainer's max_epochs")

        def share(step: int) -> float:
            done = min(1.0, (step + 1) / steps)
            return min(done / _WARM_UP_SHARE, 0.505 + 0.495 * math.cos(math.pi * done))

        optimizer = torch.optim.AdamW(
            self.parameters(), self.learning_rate, (0.9, 0.98), weight_decay=self.weight_decay
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _loss(self, stage: str, batch: Batch) -> Tensor:
        if isinstance(self.network, DirectionNetwork):
            # Ranks must log the same names, and only banded coupling has a coupling term.
            terms = {"coupling": batch["sines"].new_zeros(())} | losses(self.network, **batch)
        else:
            terms = any_losses(self.network, **batch)
        total = torch.stack(list(terms.values())).sum()
        logged = terms | {"loss": total}
        named = {f"{stage}_{name}": value for name, value in logged.items()}
        self.log_dict(named, on_step=False, on_epoch=True, batch_size=len(batch["snapshots"]), sync_dist=True)
        return total

    def _score(self, stage: str, batch: Batch) -> None:
        self._loss(stage, batch)
        if isinstance(self.network, DirectionNetwork):
            found, _ = self.network(batch["snapshots"], batch["spacings"], batch["sines"].shape[-1])
            found_deg, true_deg = (
                sines.double().clamp(-1, 1).asin().rad2deg() for sines in (found.sines, batch["sines"])
            )
        else:
            true_deg = batch["azimuth_deg"]
            found_deg = angles_from(self.network, batch["snapshots"], true_deg.shape[-1])[0].double()
        self._errors_deg.append(azimuth_errors_deg(found_deg, true_deg).abs().flatten())

    def _summarise(self, stage: str) -> None:
        errors_deg = torch.cat(self._errors_deg).float()
        self._errors_deg.clear()
        figures = {f"{stage}_median_deg": errors_deg.median(), f"{stage}_over_1_deg": (errors_deg > 1).float().mean()}
        self.log_dict(figures, prog_bar=True, sync_dist=True)
