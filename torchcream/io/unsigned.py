"""Where zero lies among unsigned samples.

Offset binary puts it on a code, such as 128, and receivers such as the RTL-SDR put it half a step lower, at 127.5. The
wrong choice adds the same constant to every channel, which looks like a source at broadside. So the data decide.
"""

import numpy as np

# The choice rests on at most this many series, and this many values in all.
_MOST_SERIES, MOST_VALUES = 256, 2**20
# A matrix of second moments is formed from at most this many series, with at least this many samples for each.
_LARGEST_GROUP, _SAMPLES_PER_SERIES = 64, 4
# Samples are first averaged in blocks of up to this length, since only what lies near 0 Hz can hide an offset.
_LONGEST_BLOCK = 64
# An offset of fewer standard errors than this is too weak to pass for a source.
_LEAST_STANDARD_ERRORS = 4


def as_signed(array: np.ndarray) -> np.ndarray:
    """Samples in floating point. Unsigned integers are taken as offset binary."""
    values = array.astype(np.result_type(array.dtype, np.float32), copy=False)
    if array.dtype.kind == "u":
        values -= 2 ** (8 * array.dtype.itemsize - 1)
    return values


def half_step(dtype: np.dtype) -> complex:
    """What to add to offset binary for the other convention; 0 for a type that has no such choice."""
    if dtype.names:
        return 0.5 + 0.5j if all(dtype[name].kind == "u" for name in dtype.names) else 0
    return 0.5 if dtype.kind == "u" else 0


def centred(values: np.ndarray, shift: complex) -> np.ndarray:
    """A whole array that was read as offset binary, plus `shift` if it needs that. Its longest axis counts as time."""
    if not shift or values.size < 2:
        return values
    length = max(values.shape)
    series = np.moveaxis(values, values.shape.index(length), -1)[..., :MOST_VALUES]
    series = series.reshape(-1, series.shape[-1])
    return values + shift if needs_shift(series, np.full(len(series), shift)) else values


def needs_shift(series: np.ndarray, shift: np.ndarray) -> bool:
    """Whether (C, T) samples are clearly better centred once the (C,) `shift` d, of half a step, is added.

    With their mean m and second moments R, they lie a = −dᵀ·R⁻¹·m / (dᵀ·R⁻¹·d) shifts too low, and a has the variance
    1/(T·dᵀ·R⁻¹·d). Unlike a plain mean, this cancels the sources, which can be far stronger than the noise.
    """
    series, shift = series[:_MOST_SERIES], shift[:_MOST_SERIES]
    series = series[:, : MOST_VALUES // len(series)]
    if np.iscomplexobj(series):
        series = np.stack([series.real, series.imag], 1).reshape(-1, series.shape[1])
        shift = np.stack([shift.real, shift.imag], 1).ravel()
    # A dead channel's constant says nothing of the others.
    live = np.ptp(series, axis=1) > 0
    block = int(np.clip(series.shape[1] // (_LARGEST_GROUP * _SAMPLES_PER_SERIES), 1, _LONGEST_BLOCK))
    count = series.shape[1] // block
    series = series[live, : count * block].reshape(-1, count, block).mean(-1, dtype=float)
    shift = shift[live].astype(float)
    size = int(np.clip(count // _SAMPLES_PER_SERIES, 1, _LARGEST_GROUP))
    pull = information = 0.0
    for first in range(0, len(series), size):
        rows, own = series[first : first + size], shift[first : first + size]
        moments = rows @ rows.T / count
        # Rounding alone has a variance of step²/12.
        floor = np.mean((2 * own) ** 2) / (12 * block) + 1e-12 * moments.trace()
        weights = np.linalg.solve(moments + floor * np.eye(len(rows)), own)
        pull, information = pull - weights @ rows.sum(1), information + count * weights @ own
    return bool(pull > max(information / 2, _LEAST_STANDARD_ERRORS * information**0.5))
