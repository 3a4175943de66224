"""Interleaved samples without a header, as in a SigMF dataset or from GNU Radio's file sink."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcream._files import reading
from torchcream.errors import CaptureError, OptionError, warn
from torchcream.io.options import FileOptions
from torchcream.io.recordings import Reader, Recording
from torchcream.io.unsigned import as_signed

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb]e))?")


def sample_type(datatype: object) -> tuple[np.dtype, bool] | None:
    """The type of each number of a SigMF data type, and whether two make a complex sample."""
    if (found := _DATATYPE.fullmatch(str(datatype))) is None:
        return None
    return np.dtype(f"{'>' if found[3] == 'be' else '<'}{found[2][0]}{int(found[2][1:]) // 8}"), found[1] == "c"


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
