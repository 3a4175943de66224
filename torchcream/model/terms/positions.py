"""Elements that are not quite where the positions say."""

import torch
from torch import Tensor

from torchcream.model.array import ArrayModel
from torchcream.model.terms.base import ArrayTerm


class PositionErrors(ArrayTerm):
    """Element n is moved by δ_n, in wavelengths along the first `axes` of x, y and z: a factor exp(j·k·δ_n·d).

    The factor depends on the direction d, so this term must come first, where the rows are the wave and its
    derivatives alone.
    """

    name = "positions"
    has_prior = False

    def __init__(self, model: ArrayModel, axes: int, wavelength_m: float) -> None:
        super().__init__(model)
        self.axes, self.size, self.wavelength_m = axes, axes * model.elements, wavelength_m

    def profiles(self) -> Tensor:
        return super().profiles()[:, :1]

    def offsets_m(self, parameters: Tensor) -> Tensor:
        """(..., N, 3) from the (..., Q) real parameters."""
        return self.wavelength_m * torch.nn.functional.pad(
            parameters.unflatten(-1, (-1, self.axes)), (0, 3 - self.axes)
        )

    def prepare(self, coefficients: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The (B, M, K, n, N) phases that the offsets add, with their derivatives, and the directions."""
        offsets_m = self.offsets_m(coefficients[:, :1].real)
        return self.model.wavenumbers()[:, None, None, None] * (directions @ offsets_m.mT)[:, None], directions

    def apply(self, coefficients: tuple[Tensor, Tensor], rows: Tensor) -> Tensor:
        phases = 1j * coefficients[0]
        slopes = rows[..., 1:, :] + phases[..., 1:, :] * rows[..., :1, :]
        return torch.cat([rows[..., :1, :], slopes], -2) * phases[..., :1, :].exp()

    def slopes(self, coefficients: tuple[Tensor, Tensor], before: Tensor, after: Tensor) -> Tensor:
        towards_m = self.wavelength_m * coefficients[1][:, None, :, :1, : self.axes, None]
        each = torch.eye(after.shape[-1], dtype=towards_m.dtype, device=self.device)[:, None]
        return 1j * self.model.wavenumbers()[:, None, None, None] * (towards_m * each).flatten(-3, -2) * after
