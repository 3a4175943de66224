"""Bringing arrays into the shapes of a `Capture`."""

import itertools

import numpy as np

from torchcream.errors import CaptureError, OptionError


def as_complex(name: str, array: np.ndarray) -> np.ndarray:
    """Complex values from complex ones, or from a trailing I/Q axis. Unsigned integers are offset binary."""
    if array.dtype.kind == "c":
        return array
    if array.ndim < 3 or array.shape[-1] != 2:
        raise CaptureError(f"{name} must be complex, or have a last axis of I and Q, not {array.dtype} {array.shape}")
    pairs = np.ascontiguousarray(array, np.result_type(array.dtype, np.float32))
    if array.dtype.kind == "u":
        pairs -= 2 ** (8 * array.dtype.itemsize - 1)
    return pairs.view(np.result_type(pairs.dtype, np.complex64))[..., 0]


def arrange(
    name: str, array: np.ndarray, axes: str | None, subcarriers: int | None, channels: int | None, matlab: bool
) -> np.ndarray:
    """`array` as (M, P, T) or (B, M, P, T). Sizes that are not known are None; a covariance's columns count as T."""
    if not 2 <= array.ndim <= 4:
        raise CaptureError(f"{name} must have shape (M, P, T) or (B, M, P, T), not {array.shape}")
    if axes is None:
        order = _infer(name, array.shape, subcarriers, channels, matlab)
    else:
        order = "".join(letter for letter in axes.upper() if letter not in ", ()").replace("N", "P").replace("PP", "PT")
        if len(order) != array.ndim or len(set(order)) != len(order) or not {"P"} <= set(order) <= set("BMPT"):
            raise OptionError(
                f"--axes must name each of the {array.ndim} axes of {array.shape} once, with the letters "
                f"B (capture), M (subcarrier), P (channel) and T (snapshot), not {axes!r}"
            )
    missing = "".join(letter for letter in "MT" if letter not in order)
    array, order = array.reshape(*array.shape, *[1] * len(missing)), order + missing
    return np.ascontiguousarray(array.transpose([order.index(letter) for letter in "BMPT" if letter in order]))


def _infer(name: str, shape: tuple[int, ...], subcarriers: int | None, channels: int | None, matlab: bool) -> str:
    square = name == "covariances"

    def possible(order: str) -> bool:
        size = {"M": 1, "T": 1} | dict(zip(order, shape, strict=True))
        plausible = "B" not in order[1:-1] and (not square or (size["P"] == size["T"] and "PT" in order))
        return plausible and subcarriers in (None, size["M"]) and channels in (None, size["P"])

    letters = {2: ["PT", "MP"], 3: ["MPT"], 4: ["BMPT"]}[len(shape)]
    orders = [order for base in letters for order in map("".join, itertools.permutations(base)) if possible(order)]
    own, matlabs = letters[0], {2: "PT", 3: "PTM", 4: "PTMB"}[len(shape)]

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
    known = [f"{subcarriers} subcarriers (frequencies_hz)"] * (subcarriers is not None)
    known += [f"{channels} channels (positions_m, or the combiner's columns)"] * (channels is not None)
    raise CaptureError(
        f"sizes disagree: {name} has shape {shape}, which does not hold {' and '.join(known) or 'square matrices'}"
    )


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
