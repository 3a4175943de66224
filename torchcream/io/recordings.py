"""Multichannel time samples that are read a block at a time."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import accumulate
from typing import Any

import numpy as np

from torchcream.io.unsigned import MOST_VALUES, needs_shift

SPEED_OF_SOUND_MPS = 343.0
Reader = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Recording:
    """Time samples of several channels.

    Attributes:
        read: gives the (channels, stop − start) real or complex samples from `start` up to `stop`.
        length: samples in each channel.
        fields: what the file says of the capture, such as `positions_m`.
        is_sound: whether the speed defaults to that of sound, if there is no carrier.
        elements: where its channels belong in an array that several recordings share.
        rows: rows of the panel that the channels run through.
        read_shifted: for unsigned samples, `read` with their zero half a step lower.
        spans: the first and the end of each run of its samples, as the receiver counted them; by default from 0.
        clock_s: the time of day at which that count was 0, as seconds since 1970.
        alignment: for real samples, each channel's factor for the positive frequencies.
    """

    name: str
    read: Reader
    channels: int
    length: int
    rate_hz: float
    is_complex: bool = False
    carrier_hz: float | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    is_sound: bool = False
    elements: tuple[int, ...] | None = None
    rows: int = 1
    read_shifted: Reader | None = None
    spans: tuple[tuple[int, int], ...] = ()
    clock_s: Fraction | None = None
    alignment: np.ndarray | None = None

    def centred(self) -> "Recording":
        """With the zero of unsigned samples where the first of them show it to be."""
        if self.read_shifted is None or self.length == 0:
            return self
        first = self.read(0, min(self.length, MOST_VALUES // self.channels))
        shift = self.read_shifted(0, 1)[:, 0] - first[:, 0]
        return replace(self, read=self.read_shifted if needs_shift(first, shift) else self.read, read_shifted=None)


def shifted(read: Reader, shift: complex) -> Reader | None:
    return (lambda start, stop: read(start, stop) + shift) if shift else None


def in_turn(pieces: Sequence[tuple[Reader, int, int]]) -> Reader:
    """Reads pieces as if nothing lay between them. Each is a reader, its first sample to use, and how many."""
    edges = [0, *accumulate(length for _, _, length in pieces)]

    def read(start: int, stop: int) -> np.ndarray:
        blocks = []
        for index in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
            own, first, length = pieces[index]
            blocks.append(own(first + max(0, start - edges[index]), first + min(length, stop - edges[index])))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, 1)

    return read
