"""Learn each channel's phase and each element's place from labelled captures, through the estimator as a layer.

python examples/train_through.py [--squared] [--seed S]
"""

import argparse

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchcream as tc

SOURCES = 2
# Errors far beyond this are those of a wrong lobe, whose gradients say nothing of the array.
USUAL_ERROR_DEG = 1.0


class FrontEnd(LightningModule):
    def __init__(self, model: tc.ArrayModel, squared: bool = False) -> None:
        super().__init__()
        # The ideal array: phases that the layer refits in each capture would be learned more slowly.
        self.layer, self.squared = tc.Joint(model, explanation=[]), squared
        # Both are in radians of phase, so that one learning rate suits them at any wavelength.
        self.phases = nn.Parameter(torch.zeros(model.elements, 1))
        self.offsets = nn.Parameter(torch.zeros(model.elements, 3))

    def forward(self, snapshots: Tensor) -> Tensor:
        """(B, K) azimuths in degrees, for (B, M, N, T) snapshots."""
        model = self.layer.model
        positions = {"model.positions_m": model.positions_m + self.offsets / model.wavenumbers().mean()}
        corrected = snapshots * (1j * self.phases).exp()
        return torch.func.functional_call(self.layer, positions, (corrected, SOURCES)).azimuth_deg

    def training_step(self, batch: list[Tensor]) -> Tensor:
        snapshots, azimuth_deg = batch
        squares = (tc.azimuth_errors_deg(self(snapshots), azimuth_deg) / USUAL_ERROR_DEG).square()
        return (squares if self.squared else squares.log1p()).mean()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam([self.phases, self.offsets], lr=0.01)


def train(epochs: int = 10, squared: bool = False, seed: int = 0) -> list[Tensor]:
    """The held-out errors in degrees, before and after."""
    torch.manual_seed(seed)
    model = tc.make_array(elements=8, subcarriers=4, rf_chains=None)
    # The real array has its elements 0.03 wavelengths off their places along x and y, and its channels 10° off.
    shifts_m = 0.06 * model.positions_m[1, 1] * torch.randn(8, 3) * torch.tensor([1, 1, 0])
    real = tc.ArrayModel(model.positions_m + shifts_m, model.frequencies_hz)
    scene = tc.Scene(SOURCES, snapshots=30, snr_db=5, snr_spread_db=15, signal="passive", azimuth_range_deg=(-75, 75))
    receiver = tc.Receiver(phase_std_deg=10, seed=seed)
    trials = tc.simulate(real, scene, tc.RandomCoupling("none"), receiver=receiver, trials=384, seed=seed)
    seen, held_out, module = trials[:256], trials[256:], FrontEnd(model, squared)

    @torch.no_grad()
    def errors_deg() -> Tensor:
        return tc.azimuth_errors_deg(module(held_out.snapshots), held_out.azimuth_deg).abs()

    before = errors_deg()
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, DataLoader(TensorDataset(seen.snapshots, seen.azimuth_deg), batch_size=32, shuffle=True))
    return [before, errors_deg()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--squared", action="store_true", help="train on the plain squared error, to compare")
    parser.add_argument("--seed", type=int, default=0)
    for when, errors in zip(("before", "after"), train(**vars(parser.parse_args())), strict=True):
        print(f"{when}: held-out median {errors.quantile(0.5):.2f}°, RMS {errors.square().mean().sqrt():.2f}°")
