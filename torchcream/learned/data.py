"""The loaders that hand numbered batches to Lightning."""

from dataclasses import dataclass

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torchcream.errors import require_count
from torchcream.learned.batches import TEST, TRAINING, VALIDATION, Batch, Batches


@dataclass(frozen=True)
class _Numbered(Dataset[Batch]):
    """It holds nothing of the trainer, because a spawned worker gets it by pickling."""

    batches: Batches
    role: int
    numbers: range

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Batch:
        return self.batches.batch(self.role, self.numbers[index])


class SceneData(LightningDataModule):
    """No simulated training batch repeats, on any rank. Validation and test batches are fixed, on other seeds."""

    def __init__(
        self, batches: Batches, *, batches_per_epoch: int = 250, held_out_batches: int = 12, workers: int = 0
    ) -> None:
        super().__init__()
        require_count("batches_per_epoch", batches_per_epoch)
        require_count("held_out_batches", held_out_batches)
        require_count("workers", workers, 0)
        self.batches, self.batches_per_epoch, self.workers = batches, batches_per_epoch, workers
        self.held_out = range(len(batches.labelled[1]) if batches.labelled else held_out_batches)

    def train_dataloader(self) -> DataLoader[Batch]:
        epoch, rank, ranks = (0, 0, 1)
        if self.trainer is not None:
            epoch, rank, ranks = self.trainer.current_epoch, self.trainer.global_rank, self.trainer.world_size
        each = self.batches_per_epoch * ranks
        return self._loader(TRAINING, range(epoch * each + rank, (epoch + 1) * each, ranks))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(VALIDATION, self.held_out)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(TEST, self.held_out)

    def _loader(self, role: int, numbers: range) -> DataLoader[Batch]:
        return DataLoader(_Numbered(self.batches, role, numbers), batch_size=None, num_workers=self.workers)
