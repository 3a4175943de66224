"""Interleaved samples without a header, as in a SigMF dataset or from GNU Radio's file sink."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcream._files import reading
from torchcream.errors import CaptureError, OptionError, warn
from torchcream.io.options import FileOptions
from torchcream.io.recordings import Reader, Recording
from torchcream.io.unsigned import as_signed

_DATATYPE = re.compile(r"[cr](f32|f64|[iu](8|16|32))(_[lb]e)?")
# The types that a wrong one is compared with, the most common first, without their c or r.
_LIKELY_TYPES = ("f32_le", "f64_le", "i16_le", "i8", "u8", "u16_le", "f32_be", "f64_be", "i16_be")
# The type is judged by this many bytes from the middle of the file, if they hold this many numbers other than zero.
_JUDGED_BYTES, _FEWEST_NUMBERS = 2**16, 100
# No receiver's floats lie this far from 1, and half of all patterns of 32 bits do.
_WILD_FLOAT = 1e20
# Bytes of another type give a quarter or a half of wild numbers, and a receiver with some headroom gives hardly any.
_SUSPECT_SHARE, _FITTING_SHARE = 0.2, 0.02


def sample_type(datatype: object) -> tuple[np.dtype, bool] | None:
    """The type of each number of a SigMF data type, and whether two make a complex sample."""
    if not isinstance(datatype, str) or _DATATYPE.fullmatch(datatype) is None:
        return None
    return _number_type(datatype), datatype.startswith("c")


def _number_type(datatype: str) -> np.dtype:
    name, _, byte_order = datatype[1:].partition("_")
    return np.dtype(f"{'>' if byte_order == 'be' else '<'}{name[0]}{int(name[1:]) // 8}")


@dataclass(frozen=True)
class Samples:
    """The samples in a file. It is open only during a read, because an array may have more files than a process."""

    path: Path
    dtype: np.dtype
    is_complex: bool
    channels: int

    @property
    def step_bytes(self) -> int:
        return self.channels * self.dtype.itemsize * (2 if self.is_complex else 1)

    def reader(self, first_byte: int = 0, shift: float = 0, factor: complex = 1) -> Reader:
        """Reads from that byte on, adds `shift` to each number, and multiplies each sample by `factor`."""

        def read(start: int, stop: int) -> np.ndarray:
            stored = np.empty((stop - start) * self.step_bytes, np.uint8)
            with reading(self.path, "samples"), self.path.open("rb") as file:
                file.seek(first_byte + start * self.step_bytes)
                if file.readinto(stored.data) < len(stored):
                    raise EOFError("it ends within its samples")
            values: np.ndarray = as_signed(stored.view(self.dtype)).astype(np.float32, copy=False)
            values = values + shift if shift else values
            values = (values.view(np.complex64) if self.is_complex else values).reshape(-1, self.channels).T
            return values if factor == 1 else values * np.complex64(factor)

        return read


def raw_recording(path: Path, options: FileOptions) -> Recording:
    if (stored := sample_type(options.raw)) is None:
        raise OptionError(
            f"--raw takes a SigMF data type, such as cf32_le, ci16_le, cu8 or rf32_le, not {options.raw!r}"
        )
    if options.rate_hz is None:
        raise CaptureError(f"{path} holds bare samples, so give their --rate")
    samples = Samples(path, *stored, options.raw_channels or 1)
    with reading(path, "samples"):
        length, rest = divmod(path.stat().st_size, samples.step_bytes)
        _warn_of_wrong_type(path, str(options.raw))
    if rest:
        warn(f"{path} ends within a sample: it is truncated, or --raw or --raw-channels is wrong")
    return Recording(
        path.name,
        samples.reader(),
        samples.channels,
        length,
        options.rate_hz,
        samples.is_complex,
        is_sound=True,
        read_shifted=samples.reader(shift=0.5) if samples.dtype.kind == "u" else None,
    )


def _warn_of_wrong_type(path: Path, datatype: str) -> None:
    """Loud integers are wild too, so they are doubted only if another type fits."""
    # The middle is past a receiver's settling. It starts on a whole number of any type.
    middle = max(0, path.stat().st_size - _JUDGED_BYTES) // 16 * 8
    stored = np.fromfile(path, np.uint8, _JUDGED_BYTES, offset=middle)
    if not _wild_share(stored, datatype) > _SUSPECT_SHARE:
        return
    others = [datatype[0] + name for name in _LIKELY_TYPES]
    fitting = [other for other in others if _wild_share(stored, other) < _FITTING_SHARE]
    if fitting or "f" in datatype:
        likely = " or ".join(fitting[:2]) or "integers"
        warn(f"--raw {datatype} is probably wrong: the bytes of {path} make no sense as that, and look like {likely}")


def _wild_share(stored: np.ndarray, datatype: str) -> float:
    """The share of integers beyond half of full scale, or of floats of an absurd size. NaN if too few can be judged."""
    dtype = _number_type(datatype)
    numbers = stored[: len(stored) // 8 * 8].view(dtype)
    # Zeros and NaN mark gaps in any type.
    sizes = abs(as_signed(numbers[(numbers != 0) & ~np.isnan(numbers)]))
    if len(sizes) < _FEWEST_NUMBERS:
        return math.nan
    if dtype.kind == "f":
        return float(np.mean((sizes > _WILD_FLOAT) | (sizes < 1 / _WILD_FLOAT)))
    return float(np.mean(sizes > 2 ** (8 * dtype.itemsize - 2)))
