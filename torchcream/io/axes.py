"""Bringing arrays into the shapes of a `Capture`."""

import itertools
from typing import Any

import numpy as np

from torchcream.errors import CaptureError, OptionError, warn
from torchcream.io.unsigned import as_signed, centred, half_step

# A matrix with more rows than this, and this many times more rows than columns, more likely has time in its rows.
_TALL_ROWS, _TALL_RATIO = 64, 4
# Two captures of the same two sources are common, so a warning starts at this many.
_FEWEST_AMBIGUOUS = 3


def as_complex(name: str, array: np.ndarray) -> np.ndarray:
    """Complex values from complex ones, or from a trailing I/Q axis."""
    if array.dtype.kind == "c":
        return array
    if array.ndim < 3 or array.shape[-1] != 2:
        raise CaptureError(
            f"{name} must be complex, or have a last axis of I and Q, not {array.dtype} {array.shape}; "
            "if these are time samples, give --rate"
        )
    pairs = np.ascontiguousarray(as_signed(array))
    return centred(pairs.view(np.result_type(pairs.dtype, np.complex64))[..., 0], half_step(array.dtype) * (1 + 1j))


def order_of(name: str, axes: str, shape: tuple[int, ...]) -> str:
    """The letters of `--axes`, checked. Two channel axes are a covariance's, or a panel's rows and columns."""
    order = "".join(letter for letter in axes.upper() if letter not in ", ()").replace("N", "P")
    order = order.replace("PP", "PT" if name == "covariances" else "RC")
    channel_axes = set(order) - set("BMT")
    if len(order) != len(shape) or len(set(order)) != len(order) or channel_axes not in ({"P"}, {"R", "C"}):
        raise OptionError(
            f"--axes must name each of the {len(shape)} axes of {shape} once, with the letters B (capture), "
            f"M (subcarrier), P (channel) and T (snapshot), or R and C for a panel's rows and columns, not {axes!r}"
        )
    return order


def arrange(
    name: str, array: np.ndarray, axes: str | None, subcarriers: int | None, channels: int | None, matlab: bool
) -> tuple[np.ndarray, int]:
    """`array` as (M, P, T) or (B, M, P, T), and how many rows of a panel its channels run through.

    Sizes that are not known are None. A covariance's columns count as T.
    """
    if axes is not None:
        order = order_of(name, axes, array.shape)
    elif 2 <= array.ndim <= 4:
        order = _infer(name, array.shape, subcarriers, channels, matlab)
    else:
        raise CaptureError(f"{name} must have shape (M, P, T) or (B, M, P, T), not {array.shape}")
    size = {"M": 1, "R": 1, "T": 1} | dict(zip(order, array.shape, strict=True))
    size.setdefault("P", size["R"] * size.get("C", 1))
    guessed = axes is None and channels is None and array.ndim == 2
    if guessed and size["T"] > 1 and size["P"] > max(_TALL_ROWS, _TALL_RATIO * size["T"]):
        warn(
            f"{name} is read as {size['P']} channels with {size['T']} snapshots; "
            "if time runs down its rows, give --axes TP, and otherwise --axes PT"
        )
    array = array.transpose([order.index(letter) for letter in "BMPRCT" if letter in order])
    return np.ascontiguousarray(array).reshape([size[letter] for letter in "BMPT" if letter in size]), size["R"]


def _infer(name: str, shape: tuple[int, ...], subcarriers: int | None, channels: int | None, matlab: bool) -> str:
    square = name == "covariances"

    def possible(order: str) -> bool:
        size = {"M": 1, "T": 1} | dict(zip(order, shape, strict=True))
        plausible = "B" not in order[1:-1] and (not square or (size["P"] == size["T"] and "PT" in order))
        return plausible and subcarriers in (None, size["M"]) and channels in (None, size["P"])

    letters = {2: ["PT", "MP"], 3: ["MPT"], 4: ["BMPT"]}[len(shape)]
    if len(shape) == 3 and subcarriers == 1 and 1 not in shape:
        letters = ["BPT"]
    orders = [order for base in letters for order in map("".join, itertools.permutations(base)) if possible(order)]
    own, matlabs = letters[0], {"PT": "PT", "MPT": "PTM", "BPT": "PTB", "BMPT": "PTMB"}[letters[0]]

    def layout(order: str) -> str:
        """Orders that differ only in axes of length 1 hold the same data."""
        return "".join(letter for letter, size in zip(order, shape, strict=True) if size > 1)

    if own in orders and not (matlab and matlabs in orders and layout(matlabs) != layout(own)):
        return own
    if matlab and subcarriers is None and matlabs in orders and own not in orders:
        return matlabs
    if len({layout(order) for order in orders}) == 1:
        return orders[0]
    if orders:
        raise CaptureError(
            f"the axes of {name}, {shape}, are ambiguous: they could be {' or '.join(orders[:6])} "
            "(B capture, M subcarrier, P channel, T snapshot); say which with --axes"
        )
    sizes = {"subcarriers (frequencies_hz)": subcarriers, "channels (positions_m, or the combiner's columns)": channels}
    known = [f"{size} {what}" for what, size in sizes.items() if size is not None]
    message = (
        f"sizes disagree: {name} has shape {shape}, which does not hold {' and '.join(known) or 'square matrices'}"
    )
    if len(shape) > 2 and any(channels == first * second for first, second in itertools.pairwise(shape)):
        message += "; for a panel, give --axes such as RCT if the positions run along its second axis first, or CRT"
    raise CaptureError(message)


def as_vector(array: np.ndarray) -> np.ndarray:
    """MATLAB's rows and columns as plain vectors."""
    return array.ravel() if array.size == max(array.shape, default=1) else array


def as_position_rows(array: np.ndarray) -> np.ndarray:
    array = as_vector(array)
    return array.T if array.ndim == 2 and array.shape[0] == 3 != array.shape[1] else array


def as_directions(array: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """Known angles as (K,) or (B, K)."""
    if array.ndim != 2 or (batch and array.shape[0] == batch[0]):
        return array
    return array.T if batch and array.shape[1] == batch[0] else as_vector(array)


def for_each_capture(labels: dict[str, Any], batch: tuple[int, ...], channels: int) -> dict[str, Any]:
    """Known directions whose shape (B,) could be B sources, or one for each capture. They are B sources if possible."""
    if len(batch) != 1 or batch[0] < _FEWEST_AMBIGUOUS or np.shape(labels.get("azimuth_deg", 0)) != batch:
        return labels
    count = batch[0]
    found = f"azimuth_deg has shape ({count},) for {count} captures, and is read as"
    if count < channels:
        warn(
            f"{found} {count} sources in every capture; for one source in each, give it the shape ({count}, 1), "
            f"and otherwise ({count}, {count})"
        )
        return labels
    warn(
        f"{found} one source in each, because {channels} channels cannot separate {count}; "
        f"give it the shape ({count}, 1)"
    )
    return {name: np.reshape(it, (count, 1)) if np.shape(it) == batch else it for name, it in labels.items()}
