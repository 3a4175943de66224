"""The loaders that hand numbered batches to Lightning."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

from lightning import LightningDataModule
from torch.utils.data import DataLoader

from torchcream.errors import require_count
from torchcream.learned.batches import TEST, TRAINING, VALIDATION, Batch, Batches
from torchcream.model.array import ArrayModel
from torchcream.simulation.receiver import Receiver
from torchcream.simulation.scene import Scene
from torchcream.simulation.simulator import Coupling


class SceneData(LightningDataModule):
    """Batches that are simulated as training goes. Make one with `SceneData.of`.

    No training batch repeats, on any rank. Validation and test batches are fixed, on other seeds.
    """

    def __init__(
        self, batches: Batches, *, batches_per_epoch: int = 250, held_out_batches: int = 12, workers: int = 0
    ) -> None:
        super().__init__()
        require_count("batches_per_epoch", batches_per_epoch)
        require_count("held_out_batches", held_out_batches)
        require_count("workers", workers, 0)
        self.batches, self.batches_per_epoch, self.workers = batches, batches_per_epoch, workers
        self.held_out = range(len(batches.labelled[1]) if batches.labelled else held_out_batches)

    @classmethod
    def of(
        cls,
        model: ArrayModel,
        scene: Scene,
        couplings: Sequence[Coupling],
        *,
        receivers: Sequence[Receiver] = (Receiver(),),
        variations: Mapping[str, Sequence[Any]] | None = None,
        batch_size: int = 16,
        seed: int = 0,
        **loading: int,
    ) -> Self:
        """Batches of (B, M, P, T) `snapshots`, with their (B, K) `azimuth_deg` and `elevation_deg`.

        Args:
            couplings, receivers: each batch takes one of each, as `simulate` does.
            variations: each batch is `scene` with one value from each list, such as `{"sources": [1, 2]}`.
            loading: `batches_per_epoch`, `held_out_batches` and `workers`.
        """
        options: dict[str, Any] = {"receivers": receivers, "batch_size": batch_size, "seed": seed}
        return cls(Batches(model, scene, couplings, variations or {}, **options), **loading)

    def train_dataloader(self) -> DataLoader[Batch]:
        epoch, rank, ranks = (0, 0, 1)
        if self.trainer is not None:
            # Otherwise a trainer would keep this epoch's batches for all.
            self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]
            epoch, rank, ranks = self.trainer.current_epoch, self.trainer.global_rank, self.trainer.world_size
        each = self.batches_per_epoch * ranks
        return self._loader(TRAINING, range(epoch * each + rank, (epoch + 1) * each, ranks))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(VALIDATION, self.held_out)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(TEST, self.held_out)

    def _loader(self, role: int, numbers: range) -> DataLoader[Batch]:
        # A spawned worker gets this function by pickling, so it holds nothing of the trainer.
        make = partial(self.batches.batch, role)
        return DataLoader(numbers, batch_size=None, collate_fn=make, num_workers=self.workers)  # type: ignore[arg-type]
