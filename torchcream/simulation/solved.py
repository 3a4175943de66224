"""An array whose responses come from a field solver or a measurement."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcream._algebra import power
from torchcream._files import PathLike, reading
from torchcream._tensors import as_tensor
from torchcream.errors import FileError, OptionError
from torchcream.model.array import ArrayModel
from torchcream.model.geometry import SPEED_OF_LIGHT_MPS, as_frequencies, as_positions, real_tensor
from torchcream.simulation.draws import Draws

_REQUIRED = ("response", "frequencies_hz", "positions_m", "azimuth_deg")


class SolvedArray:
    """The responses in an .npz file, as the true array of a simulation. Trials take their directions from the file.

    The file holds `response` (M, D, N) at the D directions `azimuth_deg`, with `frequencies_hz` (M,) and
    `positions_m`, and may hold `elevation_deg` and `speed_mps`. The responses are scaled to a mean power of 1. They
    describe the whole array, so the model's calibration is not applied on top.
    """

    def __init__(self, file: PathLike) -> None:
        self.file = file
        with reading(file, "an .npz file of responses") as path, np.load(path, allow_pickle=False) as arrays:
            if missing := [name for name in _REQUIRED if name not in arrays]:
                raise FileError(f"{file} is not a solved array: it lacks {', '.join(missing)}")
            self.positions_m = as_positions(arrays["positions_m"])
            self.frequencies_hz = as_frequencies(arrays["frequencies_hz"])
            self.speed_mps = float(arrays["speed_mps"]) if "speed_mps" in arrays else SPEED_OF_LIGHT_MPS
            azimuth = real_tensor("azimuth_deg", arrays["azimuth_deg"]).flatten()
            elevation = real_tensor("elevation_deg", arrays.get("elevation_deg", 0)).flatten()
            response = as_tensor(arrays["response"], torch.complex128)
        shape = (len(self.frequencies_hz), len(azimuth), len(self.positions_m))
        if response.shape != shape or len(elevation) not in (1, len(azimuth)):
            raise FileError(
                f"sizes disagree in {file}: response must be (frequencies, directions, elements) = {shape}, "
                f"and is {tuple(response.shape)}, with {len(elevation)} elevations"
            )
        mean_power = float(power(response).mean())
        if not 0 < mean_power < math.inf:
            raise FileError(f"the response in {file} is all zero, or not finite")
        self.directions_deg = torch.stack([azimuth, elevation.expand_as(azimuth)], -1)
        """(D, 2) azimuths and elevations."""
        self.response = response / math.sqrt(mean_power)
        """(M, D, N) complex."""

    def model(self) -> ArrayModel:
        """The nominal array of the file: its positions and frequencies, with no knowledge of its responses."""
        return ArrayModel(self.positions_m, self.frequencies_hz, None, self.speed_mps)

    def _respond(
        self, draws: Draws, model: ArrayModel, azimuth_deg: Tensor, elevation_deg: Tensor, range_m: Tensor | None
    ) -> tuple[Tensor, None]:
        """The (B, M, N, K) response to (B, K) directions of the file, and no banded coefficients."""
        self._require_same(model)
        if range_m is not None:
            raise OptionError("a solved array has only the far sources of its file, so a range does not apply")
        wanted = torch.stack([azimuth_deg, elevation_deg], -1)
        rows = (wanted[..., None, :] - self.directions_deg.to(draws.device)).norm(dim=-1).argmin(-1)
        return self.response.to(draws.device)[:, rows].permute(1, 0, 3, 2) / math.sqrt(model.elements), None

    def _require_same(self, model: ArrayModel) -> None:
        layout = model.layout
        for own, other, tolerance in (
            (self.positions_m.numpy(), layout.positions_m, 1e-3 * layout.wavelength_m),
            (self.frequencies_hz.numpy(), layout.frequencies_hz, 1e-6 * layout.frequencies_hz.max()),
        ):
            if own.shape != other.shape or abs(own - other).max() > tolerance:
                raise OptionError(
                    f"{self.file} was solved for other positions or frequencies than this array's; "
                    "use SolvedArray(file).model(), or array=solved"
                )


def solved_model(file: PathLike) -> ArrayModel:
    """The nominal array of a file, for `array=solved`."""
    return SolvedArray(file).model()
