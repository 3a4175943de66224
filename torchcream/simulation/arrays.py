"""Array models from a few numbers."""

from typing import Literal

from torchcream.errors import OptionError, require_choice, require_count
from torchcream.model.array import ArrayModel
from torchcream.model.combiner import subarray_combiner
from torchcream.model.geometry import (
    SPEED_OF_LIGHT_MPS,
    circle_positions,
    rectangle_positions,
    subcarrier_frequencies,
)
from torchcream.model.pairs import require_few_elements

_PAPER_RF_CHAINS = 8


def make_array(
    *,
    shape: str = "line",
    elements: int = 128,
    rows: int = 1,
    spacing_wavelengths: float = 0.5,
    carrier_hz: float = 300e9,
    bandwidth_hz: float = 30e9,
    subcarriers: int = 64,
    rf_chains: int | Literal["auto"] | None = "auto",
    outputs: int | None = None,
    combiner_seed: int = 0,
    speed_mps: float = SPEED_OF_LIGHT_MPS,
) -> ArrayModel:
    """A regular array; by default the paper's.

    Args:
        shape: `line`, `rectangle` or `circle`.
        elements: N, in all.
        rows: rows of a rectangle.
        spacing_wavelengths: distance between neighbours, at the highest subcarrier.
        carrier_hz, bandwidth_hz, subcarriers: the centre and the width of the band, and M.
        rf_chains: elements per subarray of the combiner; None for no combiner. `auto` is the paper's 8 where the
            elements split into such subarrays, and no combiner where they do not.
        outputs: P, if fewer than N.
        combiner_seed: fixes the combiner's random phases.
        speed_mps: the wave's speed; by default that of light.
    """
    require_choice("array shape", shape, ("line", "rectangle", "circle"))
    require_count("elements", elements, 2)
    require_count("rows", rows)
    if (shape == "rectangle") != (rows > 1) or elements % rows:
        raise OptionError(f"a {shape} of {elements} elements cannot have rows={rows}")
    if shape != "line":
        require_few_elements(elements, f"a {shape}")
    if rf_chains == "auto":
        rf_chains = None if elements % _PAPER_RF_CHAINS else _PAPER_RF_CHAINS
    if outputs is not None and rf_chains is None:
        raise OptionError("outputs needs a combiner: set rf_chains")
    frequencies_hz = subcarrier_frequencies(carrier_hz, bandwidth_hz, subcarriers)
    spacing_m = spacing_wavelengths * speed_mps / float(frequencies_hz[-1])
    if shape == "circle":
        positions_m = circle_positions(elements, spacing_m)
    else:
        positions_m = rectangle_positions(rows, elements // rows, spacing_m)
    combiner = None if rf_chains is None else subarray_combiner(elements, rf_chains, outputs, combiner_seed)
    return ArrayModel(positions_m, frequencies_hz, combiner, speed_mps)
