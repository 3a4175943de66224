"""Joining recordings that hold some channels each into whole arrays, sample for sample."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from torchcream.errors import FileError, warn
from torchcream.io.recordings import Reader, Recording, in_turn

Stream = list[Recording]
"""What some channels recorded: a recording for each carrier and geometry."""
_Spans = tuple[tuple[int, int], ...]


def arrays_among(streams: Sequence[Stream]) -> list[Recording]:
    """Join streams that each hold one channel, or that say which channels they hold. Others stand alone."""
    by_place: dict[tuple[int, ...] | None, list[Stream]] = defaultdict(list)
    for stream in streams:
        by_place[stream[0].elements].append(stream)
    are_placed = None not in by_place and len(by_place) > 1
    # Where the places repeat, each round of them is a take.
    if are_placed and len({len(own) for own in by_place.values()}) == 1:
        takes = zip(*(by_place[place] for place in sorted(filter(None, by_place))), strict=True)
        return [array for take in takes for array in _simultaneous(take)]
    if len(streams) < 2 or any(stream[0].channels > 1 for stream in streams):
        return [recording for stream in streams for recording in stream]
    if are_placed:
        raise FileError(
            f"the streams beside {streams[0][0].name} repeat some of their spatial:channel_index and not others, so "
            "their takes cannot be told apart; list each take's streams in a collection"
        )
    return _simultaneous([[replace(recording, elements=None) for recording in stream] for stream in streams])


def named_apart(recordings: Sequence[Recording]) -> list[Recording]:
    """Recordings that share a name become NAME#1, NAME#2 and so on."""
    totals, seen, named = Counter(recording.name for recording in recordings), Counter[str](), []
    for recording in recordings:
        seen[recording.name] += 1
        suffix = f"#{seen[recording.name]}" if totals[recording.name] > 1 else ""
        named.append(replace(recording, name=recording.name + suffix))
    return named


def _simultaneous(streams: Sequence[Stream]) -> list[Recording]:
    """An array for each choice of a recording from every stream that share a carrier and some samples."""
    choices = [([recording], _spans(recording)) for recording in streams[0]]
    for stream in streams[1:]:
        first, other = streams[0][0], stream[0]
        same_carriers = {one.carrier_hz for one in stream} == {one.carrier_hz for one in streams[0]}
        if not same_carriers or (other.rate_hz, other.is_complex) != (first.rate_hz, first.is_complex):
            raise FileError(
                f"{first.name} and {other.name} cannot be channels of one array: "
                "they differ in sample rate, carrier or type of sample"
            )
        choices = [
            ([*chosen, one], shared)
            for chosen, spans in choices
            for one in stream
            if one.carrier_hz == chosen[0].carrier_hz and (shared := _shared(spans, _spans(one), one.name))
        ]
        if not choices:
            raise FileError(f"{other.name} has no samples from the same instants as the channels before it")
    # Files of different lengths may have started apart, unless they say where they started.
    extents = {(min(min(_spans(one)) for one in own)[0], max(max(_spans(one)) for one in own)[1]) for own in streams}
    lengths = [end - start for start, end in extents]
    if len({start for start, _ in extents}) == 1 < len(extents):
        warn(
            f"the channels' files hold from {min(lengths)} to {max(lengths)} samples and are cut to the shortest; "
            "the directions are wrong unless they all start at the same instant"
        )
    return [_joined(*choice) for choice in choices]


def _spans(recording: Recording) -> _Spans:
    return recording.spans or ((0, recording.length),)


def _shared(first: _Spans, second: _Spans, name: str) -> _Spans:
    if first == second:
        return first
    if any(before[1] > after[0] for spans in (first, second) for before, after in pairwise(spans)):
        raise FileError(f"{name} cannot be aligned with the other channels, because a core:global_index runs backwards")
    shared, i, j = [], 0, 0
    while i < len(first) and j < len(second):
        if (start := max(first[i][0], second[j][0])) < (stop := min(first[i][1], second[j][1])):
            shared.append((start, stop))
        i, j = (i + 1, j) if first[i][1] == stop else (i, j + 1)
    return tuple(shared)


def _within(read: Reader, own: _Spans, shared: _Spans) -> Reader:
    """Reads only the shared samples."""
    if own == shared:
        return read
    pieces, index, passed = [], 0, 0
    for start, stop in shared:
        while own[index][1] < stop:
            index, passed = index + 1, passed + own[index][1] - own[index][0]
        pieces.append((read, passed + start - own[index][0], stop - start))
    return in_turn(pieces)


def _joined(recordings: Sequence[Recording], spans: _Spans) -> Recording:
    elements = [element for one in recordings for element in one.elements or ()]
    if len(set(elements)) < len(elements):
        # The numbers are those of the streams, and give only their order.
        recordings, elements = [replace(one, elements=None) for one in recordings], []
    first = recordings[0]
    clocks_s = [one.clock_s for one in recordings if one.clock_s is not None] or [Fraction(0)]
    if (apart := float(max(clocks_s) - min(clocks_s)) * first.rate_hz) >= 0.5:
        warn(
            f"the channels' core:datetime differ by {apart:.3g} samples, which is taken for an error of the clock; "
            "if they did start apart, the directions are wrong, and core:global_index must say so"
        )

    def together(readers: list[Reader]) -> Reader:
        aligned = [_within(read, _spans(one), spans) for read, one in zip(readers, recordings, strict=True)]
        return lambda start, stop: np.concatenate([read(start, stop) for read in aligned])

    is_unsigned = any(recording.read_shifted for recording in recordings)
    alignments = [np.ones(one.channels, np.complex64) if one.alignment is None else one.alignment for one in recordings]
    return replace(
        first,
        read=together([recording.read for recording in recordings]),
        read_shifted=together([one.read_shifted or one.read for one in recordings]) if is_unsigned else None,
        channels=sum(recording.channels for recording in recordings),
        length=sum(stop - start for start, stop in spans),
        fields=first.fields | _positions(recordings),
        elements=tuple(elements) or None,
        spans=spans,
        alignment=None if all(one.alignment is None for one in recordings) else np.concatenate(alignments),
    )


def _positions(recordings: Sequence[Recording]) -> dict[str, Any]:
    """Each recording's own positions, if all have them. It may list them alone, or within the whole array's."""
    own = []
    for recording in recordings:
        positions = recording.fields.get("positions_m", np.zeros(0))
        if len(positions) != recording.channels:
            if recording.elements is None or max(recording.elements) >= len(positions):
                return {}
            positions = positions[list(recording.elements)]
        own.append(positions)
    return {"positions_m": np.concatenate(own)}
