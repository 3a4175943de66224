"""What every array term provides."""

from typing import Any

import torch
from torch import Tensor

from torchcream.model.array import ArrayModel


class ArrayTerm:
    """An imperfection of the array: a linear map of the element signals, with Q complex coefficients.

    Across the band the coefficients are smooth, c(f) = Σ_q p_q·profile_q(f), with real parameters p. Those have a
    Gaussian prior of zero mean, whose variance comes from the data; parameters of one group share it. Zero must be
    the ideal array, and the map must be holomorphic in c.

    A term of your own sets `name` and `size` and writes `apply`. It lasts for one call, so it may keep tensors
    that it derives from the model. Its derivatives come from autograd, unless it writes `slopes` too.

    Attributes:
        name: what `Estimate.model` calls it.
        size: Q.
        usual_std, largest_std: the prior's deviation is seldom far above the first, and never above the second.
        detuning: (M,) t, which runs from −1 to 1 over the band.
    """

    name = "term"
    size = 1
    usual_std = 0.3
    largest_std = 1.0
    smooth = True
    """Otherwise each frequency has free coefficients of its own, without a prior, which start from `neutral`."""
    has_prior = True
    kindred: tuple[int, ...] = (0,)
    """The groups that the term always has, which are of a like size. Any other must earn its place."""
    is_refinement = False
    """Whether it is a rarer form of the first term that has its name, and is tried only where it promises more."""
    diagonal = False
    """Whether it multiplies each channel by exp(c_n), after any stored calibration. Fits exploit that form."""

    def __init__(self, model: ArrayModel, band_hz: tuple[float, float] | None = None) -> None:
        """`band_hz` is the band of the profiles, if several captures share the term; by default the model's."""
        self.model = model
        self.device = model.positions_m.device
        own_hz = model.layout.frequencies_hz
        low_hz, high_hz = band_hz or (float(own_hz.min()), float(own_hz.max()))
        self.centre_hz, self.half_width_hz = (low_hz + high_hz) / 2, (high_hz - low_hz) / 2
        self.is_wideband = high_hz > low_hz
        self.detuning = (model.frequencies_hz.double() - self.centre_hz) / (self.half_width_hz or 1.0)

    @classmethod
    def suits(cls, model: ArrayModel) -> bool:
        """Whether an array of this kind can have the imperfection."""
        return True

    def profiles(self) -> Tensor:
        """(M, n) complex. By default 1 and j: each coefficient is one complex number for the whole band."""
        return torch.tensor([1, 1j], dtype=torch.complex128, device=self.device).expand(len(self.detuning), -1)

    def groups(self) -> list[int]:
        """For each of the n profiles, the group whose prior its parameters share, counting from 0."""
        return [0] * self.profiles().shape[1]

    def neutral(self) -> Tensor:
        """(Q,) coefficients of the ideal array."""
        return torch.zeros(self.size, dtype=torch.complex128, device=self.device)

    def prepare(self, coefficients: Tensor, directions: Tensor) -> Any:
        """What `apply` and `slopes` get: by default the (B, M, Q) coefficients as (B, M, 1, 1, Q).

        `directions` is (B, K, n, 3): the vector towards each source, and then its derivatives.
        """
        return coefficients[:, :, None, None]

    def apply(self, coefficients: Any, rows: Tensor) -> Tensor:
        """The map applied to (B, M, K, n, N) element vectors."""
        raise NotImplementedError

    def slopes(self, coefficients: Any, before: Tensor, after: Tensor) -> Tensor:
        """(B, M, K, Q, N) derivatives by each coefficient of `after`, which `apply` made of (B, M, K, 1, N)."""
        steps = torch.eye(self.size, dtype=coefficients.dtype, device=self.device)

        def slope(step: Tensor) -> Tensor:
            moved = (step.expand_as(coefficients).contiguous(),)
            return torch.func.jvp(lambda values: self.apply(values, before), (coefficients.contiguous(),), moved)[1]

        return torch.cat([slope(step) for step in steps], -2)
