"""Random numbers that depend on the seed and the trial's index alone."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchcream.errors import require_count


class Draws:
    """One stream per trial. Generators cannot be batched, so this is the only place that visits trials singly.

    Scenes are drawn on the host, and so are the same on every device. The noise is drawn where it is used.
    A `branch` is a separate set of streams, so that drawing something new does not change the trials of a seed.
    """

    def __init__(self, seed: int, trials: Sequence[int], device: torch.device, branch: int | None = None) -> None:
        require_count("seed", seed, 0)
        self.device = device
        spawn_key = () if branch is None else (branch,)
        sequences = (np.random.SeedSequence([seed, trial], spawn_key=spawn_key) for trial in trials)
        self._streams = [np.random.default_rng(sequence) for sequence in sequences]
        self._noise_seeds = [int(stream.integers(2**63)) for stream in self._streams]

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        """(B, *shape) doubles."""
        values = np.stack([stream.uniform(low, high, shape) for stream in self._streams])
        return torch.as_tensor(values, device=self.device)

    def normal(self, *shape: int) -> Tensor:
        """(B, *shape) circular complex normals of unit variance."""
        values = np.stack([stream.standard_normal((*shape, 2)) for stream in self._streams])
        return torch.as_tensor(0.5**0.5 * (values[..., 0] + 1j * values[..., 1]), device=self.device)

    def fill_noise(self, out: Tensor, deviation: Tensor) -> None:
        """Fill complex64 (B, ...) `out` with noise whose real and imaginary parts have the (B,) `deviation`."""
        if out.is_meta:
            return

        def fill(row: Tensor, seed: int, size: float) -> None:
            row.normal_(0, size, generator=torch.Generator(self.device).manual_seed(seed))

        jobs = (torch.view_as_real(out), self._noise_seeds, deviation.tolist())
        # A CPU generator is serial, and is most of a large trial's cost.
        threads = torch.get_num_threads() if self.device.type == "cpu" and out[0].numel() > 2**16 else 1
        if threads == 1:
            list(map(fill, *jobs))
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(fill, *jobs))
