"""SigMF recordings, collections and archives, with the geometry and phase offsets of the `spatial` extension.

The samples are located here and not by the sigmf package, which skips only a dataset's first header, and pairs an
archive's first dataset with its last metadata.
"""

import json
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torchcream._files import PathLike, reading
from torchcream._text import decode, natural_order
from torchcream.errors import FileError, warn
from torchcream.io.memory import check_size, gibibytes
from torchcream.io.raw import Samples, sample_type
from torchcream.io.recordings import Reader, Recording, in_turn
from torchcream.io.streams import arrays_among, named_apart

_GEOMETRY, _PHASE = "spatial:element_geometry", "spatial:phase_offset"


@dataclass(frozen=True)
class _Store:
    """The files of a folder or an archive: the names to look through, and any file's size and place on disk."""

    path: Path
    names: list[str]
    size: Callable[[str], int | None]
    place: Callable[[str], tuple[Path, int]]

    def json(self, name: str) -> dict[str, Any]:
        size_bytes = self.size(name)
        if size_bytes is None:
            raise FileError(f"{self.path} needs {name}, which is missing")
        check_size(self.path, name, 0, size_bytes)
        file, first_byte = self.place(name)
        return json.loads(decode(np.fromfile(file, np.uint8, size_bytes, offset=first_byte).tobytes()))


@dataclass(frozen=True)
class _Segment:
    """`count` is the receiver's count at its first sample."""

    first_byte: int
    length: int
    count: int
    metadata: dict[str, Any]


@contextmanager
def open_sigmf(path: PathLike, rate_hz: float | None = None) -> Iterator[list[Recording]]:
    """Each recording in the file. Recordings that are the channels of one array count as one."""
    path = Path(path)
    path = path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path
    with ExitStack() as stack:
        with reading(path, "SigMF"):
            loose = path.suffix.lower() in (".sigmf-meta", ".sigmf-collection")
            store = _folder(path) if loose else _archive(path, stack)
            metas = [name for name in store.names if name.lower().endswith(".sigmf-meta")]
            recordings = []
            for name in store.names:
                if name.lower().endswith(".sigmf-collection"):
                    collection = store.json(name)["collection"]
                    streams = [_stream_file(store, name, stream) for stream in collection["core:streams"]]
                    metas = [meta for meta in metas if meta not in streams]
                    recordings += arrays_among([_setups(store, meta, collection, rate_hz) for meta in streams])
            recordings += arrays_among([_setups(store, meta, {}, rate_hz) for meta in metas])
        if not recordings:
            raise FileError(f"{path} holds no SigMF recording")
        yield named_apart(recordings)


def streams_of(collection: Path) -> list[Path]:
    """The metadata files that a collection in a folder names."""
    with reading(collection, "SigMF"):
        store = _folder(collection)
        streams = store.json(collection.name)["collection"]["core:streams"]
        return [collection.parent / _stream_file(store, collection.name, stream) for stream in streams]


def _folder(path: Path) -> _Store:
    def size(name: str) -> int | None:
        return (path.parent / name).stat().st_size if (path.parent / name).is_file() else None

    return _Store(path, [path.name], size, lambda name: (path.parent / name, 0))


def _archive(path: Path, stack: ExitStack) -> _Store:
    member: Any
    in_place = {}
    with path.open("rb") as file:
        head = file.read(512)
    if head.startswith(b"PK"):
        zipped = stack.enter_context(zipfile.ZipFile(path))
        sizes, member = {info.filename: info.file_size for info in zipped.infolist()}, zipped.open
    else:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        sizes, member = {info.name: info.size for info in tar if info.isfile()}, tar.extractfile
        if head[257:262] == b"ustar":
            in_place = {info.name: info.offset_data for info in tar if not info.issparse()}
    # macOS adds a hidden twin of each file.
    sizes = {name: size for name, size in sizes.items() if not PurePosixPath(name).name.startswith("._")}

    scratch = cache(lambda: Path(stack.enter_context(tempfile.TemporaryDirectory())))
    numbers = {name: number for number, name in enumerate(sizes)}

    @cache
    def place(name: str) -> tuple[Path, int]:
        """Seeking back in compressed data starts from its beginning, so it is unpacked once, to a temporary file."""
        if name in in_place:
            return path, in_place[name]
        if sizes[name] > shutil.disk_usage(scratch()).free:
            raise FileError(f"{path}: {name} unpacks to {gibibytes(sizes[name])}; set TMPDIR to a disk with that room")
        with (scratch() / str(numbers[name])).open("wb") as copy:
            shutil.copyfileobj(member(name), copy)
        return Path(copy.name), 0

    return _Store(path, sorted(sizes, key=natural_order), sizes.get, place)


def _stream_file(store: _Store, collection: str, stream: Any) -> str:
    """A stream is an object or a pair, of a name and a hash. An archive may give each its own folder."""
    name = (stream["name"] if isinstance(stream, dict) else stream[0]).removesuffix(".sigmf-meta") + ".sigmf-meta"
    beside = str(PurePosixPath(collection).parent / name)
    return beside if store.size(beside) else next((key for key in store.names if key.endswith("/" + name)), beside)


def _setups(store: _Store, meta: str, collection: dict[str, Any], rate_hz: float | None) -> list[Recording]:
    """A recording for each carrier and geometry that one metadata file names."""
    document, stem = store.json(meta), PurePosixPath(meta).stem
    header = document["global"]
    dataset = str(PurePosixPath(meta).with_name(header.get("core:dataset", f"{stem}.sigmf-data")))
    if not (size_bytes := store.size(dataset)):
        raise FileError(f"{store.path} has no samples: {dataset} is missing or empty")
    rate_hz = rate_hz or header.get("core:sample_rate")
    if not rate_hz or rate_hz < 0:
        raise FileError(f"{store.path} lacks a positive core:sample_rate; give --rate")
    if (stored := sample_type(header.get("core:datatype"))) is None:
        raise FileError(f"{store.path} has the core:datatype {header.get('core:datatype')!r}, and not one like cf32_le")
    channels, first = int(header.get("core:num_channels", 1)), header.get("spatial:channel_index")
    if channels < 1 or (first or 0) < 0:
        raise FileError(f"{store.path} needs a positive core:num_channels, and no negative spatial:channel_index")
    file, first_byte = store.place(dataset)
    samples = Samples(file, *stored, channels)

    def turn(segment: _Segment) -> complex:
        return complex(np.exp(-1j * np.radians(segment.metadata.get(_PHASE, 0))))

    def reader(own: list[_Segment], shift: float = 0) -> Reader:
        readers = [
            samples.reader(first_byte + one.first_byte, shift, turn(one) if samples.is_complex else 1) for one in own
        ]
        return in_turn([(read, 0, segment.length) for read, segment in zip(readers, own, strict=True)])

    # Real samples are turned only once they are spectra, so each phase of theirs is a recording too.
    setups: dict[tuple[Any, ...], list[_Segment]] = {}
    for segment in _segments(store, document, size_bytes, samples.step_bytes):
        points = _points(collection | segment.metadata).tobytes()
        key = (segment.metadata.get("core:frequency"), points, samples.is_complex or turn(segment))
        setups.setdefault(key, []).append(segment)
    is_retuned = len({key[0] for key in setups}) > 1
    return [
        Recording(
            f"{stem}@{carrier_hz:.0f}" if is_retuned else stem,
            reader(own),
            channels,
            sum(segment.length for segment in own),
            float(rate_hz),
            samples.is_complex,
            carrier_hz,
            _geometry(collection | own[0].metadata, int(first or 0), channels),
            elements=None if first is None else tuple(range(int(first), int(first) + channels)),
            read_shifted=reader(own, 0.5) if samples.dtype.kind == "u" else None,
            spans=tuple((segment.count, segment.count + segment.length) for segment in own),
            clock_s=_clock_s(own[0], rate_hz),
            alignment=None if samples.is_complex else np.full(channels, turn(own[0]), np.complex64),
        )
        for (carrier_hz, *_), own in setups.items()
    ]


def _segments(store: _Store, document: dict[str, Any], size_bytes: int, step_bytes: int) -> list[_Segment]:
    """The segments that hold data. One without a carrier or a geometry keeps that of the one before."""
    header, captures = document["global"], document.get("captures") or [{}]
    starts = [int(capture.get("core:sample_start", 0)) for capture in captures]
    # Indices are absolute, but some writers count from the start of the dataset all the same.
    offset = header.get("core:offset", 0) if starts[0] >= header.get("core:offset", 0) else 0
    header_bytes = np.cumsum([capture.get("core:header_bytes", 0) for capture in captures]).tolist()
    end_byte = size_bytes - header.get("core:trailing_bytes", 0)
    lasting = ("core:frequency", _GEOMETRY)
    carried = {key: capture[key] for capture in reversed(captures) for key in lasting if key in capture}
    segments, lost = [], header.get("core:offset", 0) - offset
    for index, capture in enumerate(captures):
        first_byte = header_bytes[index] + (starts[index] - offset) * step_bytes
        length = (end_byte - first_byte) // step_bytes
        if index + 1 < len(captures):
            length = min(length, starts[index + 1] - starts[index])
        carried |= {key: capture[key] for key in lasting if key in capture}
        lost = int(capture.get("core:global_index", starts[index] + lost)) - starts[index]
        if length > 0:
            segments.append(_Segment(first_byte, length, starts[index] + lost, carried | capture))
    if not segments:
        raise FileError(f"{store.path} has no samples: its dataset ends before its first segment")
    if first_byte > end_byte or (end_byte - first_byte) % step_bytes:
        warn(
            f"{store.path} is truncated, or its core:num_channels is wrong: its dataset ends within a segment or sample"
        )
    data = [segment for segment in segments if "spatial:calibration" not in segment.metadata]
    if not data:
        warn(f"{store.path} holds only calibration segments, so its directions are those of the calibration signal")
    return data or segments


def _clock_s(segment: _Segment, rate_hz: float) -> Fraction | None:
    """When the count was 0. The time of a segment may have any number of digits, and a `datetime` keeps six."""
    if stamp := re.fullmatch(r"(.{19})(\.\d+)?Z", str(segment.metadata.get("core:datetime"))):
        with suppress(ValueError):
            whole_s = int(datetime.fromisoformat(stamp[1] + "Z").timestamp())
            return whole_s + Fraction(stamp[2] or 0) - segment.count / Fraction(rate_hz)
    return None


def _points(metadata: dict[str, Any]) -> np.ndarray:
    """The extension's axes are ours: x is the boresight, and a level line lies along y. An unknown point is NaN."""
    return np.array([element.get("point", [np.nan] * 3) for element in metadata.get(_GEOMETRY) or ()], float)


def _geometry(metadata: dict[str, Any], first: int, channels: int) -> dict[str, Any]:
    """The points are those of the whole array, or of this recording's channels alone. Its own must be known."""
    points = _points(metadata)
    own = points[first : first + channels] if len(points) > channels else points
    return {"positions_m": points} if len(points) and not np.isnan(own).any() else {}
