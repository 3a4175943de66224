"""Seeded trials of a scene."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchcream._algebra import phasor
from torchcream._devices import chunk_length, empty
from torchcream._records import Batched
from torchcream._tensors import pick
from torchcream._text import counted
from torchcream.errors import OptionError, require_count
from torchcream.model.array import ArrayModel
from torchcream.model.capture import Capture
from torchcream.model.chart import unit_vectors
from torchcream.model.combiner import apply_blocks
from torchcream.simulation.coupling import RandomCoupling
from torchcream.simulation.dipoles import Dipoles
from torchcream.simulation.draws import Draws
from torchcream.simulation.receiver import Receiver, ReceiverErrors
from torchcream.simulation.scene import Scene
from torchcream.simulation.solved import SolvedArray

Coupling = RandomCoupling | Dipoles | SolvedArray


@dataclass(frozen=True, repr=False)
class Trials(Batched):
    """B simulated captures and the truth behind them, with sources in ascending azimuth.

    Attributes:
        snapshots: (B, M, P, T) complex.
        azimuth_deg, elevation_deg: (B, K).
        coupling: (B, M, K, L) complex banded coefficients; a lone 1 for dipoles and solved arrays.
        source_covariance: (B, M, K, K) sample covariance of the signals that multiply the unit-norm steering.
        noise_variance: (B,) at each element, on average.
        response: (B, M, N, K) true responses at the elements, on the scale of unit-norm steering vectors. None when
            `model.response` with the banded `coupling` gives them.
        range_m: (B, K) from the centroid of the array; None if all sources are far.
        noise_covariance: (B, 1 or M, N, N) at the elements, over `noise_variance`, if the receiver has a `NoiseModel`.
        delay_s: (B, K) after the first path, at the centroid of the array; None unless the scene has paths.
    """

    snapshots: Tensor
    azimuth_deg: Tensor
    elevation_deg: Tensor
    coupling: Tensor
    source_covariance: Tensor
    noise_variance: Tensor
    response: Tensor | None = None
    range_m: Tensor | None = None
    _model: ArrayModel | None = field(default=None, repr=False, compare=False)
    noise_covariance: Tensor | None = None
    delay_s: Tensor | None = None

    def __repr__(self) -> str:
        subcarriers, channels, snapshots = self.snapshots.shape[-3:]
        sizes = {"trial": self.snapshots.shape[:-3].numel(), "source": self.azimuth_deg.shape[-1]}
        sizes |= {"subcarrier": subcarriers, "channel": channels, "snapshot": snapshots}
        listed = ", ".join(counted(size, noun) for noun, size in sizes.items())
        return f"Trials({listed}, {self.snapshots.dtype} on {self.snapshots.device})"

    def capture(self, model: ArrayModel | None = None) -> Capture:
        """The trials as a capture of `model`'s array, by default the simulated one, with their known directions."""
        model = model or self._model
        if model is None:
            raise OptionError("these trials do not say what their array is; give its model")
        planar = model.layout.chart(self.snapshots.device).has_elevation
        return Capture(
            self.snapshots,
            model.frequencies_hz,
            model.nominal_positions_m,
            None if model.combiner is None else model.combiner.matrix.detach(),
            float(model.speed_mps),
            self.azimuth_deg,
            self.elevation_deg if planar else None,
            range_m=self.range_m,
        )


@torch.no_grad()
def simulate(
    model: ArrayModel,
    scene: Scene | None = None,
    coupling: Coupling | None = None,
    *,
    receiver: Receiver | None = None,
    trials: int | Sequence[int] = 1,
    seed: int = 0,
    dtype: torch.dtype = torch.complex64,
) -> Trials:
    """Simulate Y = Wᴴ·(D·S + noise) on the model's device; by default the paper's scene and coupling.

    Args:
        coupling: the true array: `RandomCoupling`, `Dipoles` or a `SolvedArray`.
        receiver: faults of the channels, and your own terms; by default there are none.
        trials: a count, or a list of indices. A trial depends on `seed` and its index alone.
        dtype: of the snapshots, complex64 or complex128.

    Returns:
        `Trials` of (B, M, P, T) snapshots and their truth. Its `capture()` makes a `Capture`.
    """
    scene, coupling = scene or Scene(), coupling or RandomCoupling()
    if not isinstance(trials, Sequence):
        require_count("trials", trials)
        trials = range(trials)
    if not trials or min(trials) < 0:
        raise OptionError("trials must list at least one index, and no negative one")
    device = model.positions_m.device
    draws = Draws(seed, trials, device)
    table_deg = coupling.directions_deg.to(device) if isinstance(coupling, SolvedArray) else None
    azimuth_deg, elevation_deg = scene._directions(draws, model.layout.chart(device), table_deg)
    snr_db = scene.snr_db + scene.snr_spread_db * draws.uniform(-1, 1)
    noise_variance = 10 ** (-snr_db / 10)
    range_m = scene._ranges_m(seed, trials, device)
    response, coefficients = coupling._respond(draws, model, azimuth_deg, elevation_deg, range_m)
    # An echo leaves through the elements, but not through the receiver.
    waveforms, delay_s = scene._waveforms(draws, response), None
    if scene.signal == "paths":
        delay_s, factors = scene._paths(seed, trials, model.frequencies_hz.double())
        # A response has its phase at the origin, and a delay is that at the centroid.
        ahead_m = unit_vectors(azimuth_deg, elevation_deg) @ model.true_positions_m().mean(0)
        waveforms = waveforms * factors * phasor(-model.wavenumbers()[:, None] * ahead_m[:, None])[..., None]
    receiver = receiver or Receiver()
    errors, coupled, own_factor = receiver._draw(model, seed, trials), response, None
    if receiver.terms:
        directions = unit_vectors(azimuth_deg, elevation_deg)
        response, own_factor = receiver._with_own_parts(model, seed, trials, response, directions)
    if own_factor is not None:
        if errors.noise_factor is not None:
            own_factor = errors.noise_factor.to(own_factor.dtype) @ own_factor
        errors = replace(errors, noise_factor=own_factor)
    banded_alone = coefficients is not None and errors.gains is None and response is coupled
    if errors.gains is not None:
        response = errors.gains[..., None] * response
    if coefficients is None:
        coefficients = response.new_ones(len(trials), model.subcarriers, scene.sources, 1)
    snapshots = _snapshots(model, draws, response.to(dtype), waveforms.to(dtype), noise_variance, errors)
    order = azimuth_deg.argsort(-1)
    waveforms = pick(waveforms, order[:, None], 2)
    return Trials(
        snapshots,
        pick(azimuth_deg, order),
        pick(elevation_deg, order),
        pick(coefficients, order[:, None], 2),
        waveforms @ waveforms.mH / scene.snapshots,
        noise_variance,
        None if banded_alone else pick(response.mT, order[:, None], 2).mT,
        None if range_m is None else pick(range_m, order),
        model,
        None if own_factor is None else own_factor @ own_factor.mH,
        None if delay_s is None else pick(delay_s, order),
    )


def _snapshots(
    model: ArrayModel, draws: Draws, response: Tensor, waveforms: Tensor, noise_variance: Tensor, errors: ReceiverErrors
) -> Tensor:
    batch, subcarriers, elements, _ = response.shape
    shape = (batch, subcarriers, elements, waveforms.shape[-1])
    signals = empty(shape, response.new_empty(0, dtype=torch.complex64))
    draws.fill_noise(signals, (noise_variance / 2).sqrt())
    signals = errors.disturb(signals.to(response.dtype), noise_variance)
    signals.flatten(0, 1).baddbmm_(response.flatten(0, 1), waveforms.flatten(0, 1))
    if model.combiner is None:
        return signals
    blocks = model.combiner.diagonal_blocks(model.combiner.matrix.mH).to(response.dtype)
    for part in signals.split(chunk_length(signals[0].nbytes, signals.device)):
        part[:, :, : model.outputs] = apply_blocks(blocks, part)
    return signals[:, :, : model.outputs].contiguous()
