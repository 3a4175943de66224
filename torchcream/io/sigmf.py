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
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from torchcream._files import PathLike, reading
from torchcream._text import decode, natural_order
from torchcream.errors import FileError, warn
from torchcream.io.memory import check_size, gibibytes
from torchcream.io.recordings import Reader, Recording, joined
from torchcream.io.unsigned import as_signed

_DATATYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb]e))?")


@dataclass(frozen=True)
class _Store:
    """The files of a folder or an archive: the names to look through, and any file's size in bytes and contents."""

    path: Path
    names: list[str]
    size: Callable[[str], int | None]
    open: Callable[[str], IO[bytes]]

    def json(self, name: str) -> dict[str, Any]:
        size_bytes = self.size(name)
        if size_bytes is None:
            raise FileError(f"{self.path} needs {name}, which is missing")
        check_size(self.path, name, 0, size_bytes)
        return json.loads(decode(self.open(name).read()))


@dataclass(frozen=True)
class _Segment:
    first_byte: int
    length: int
    metadata: dict[str, Any]


@contextmanager
def open_sigmf(path: PathLike, rate_hz: float | None = None) -> Iterator[list[Recording]]:
    """Each recording in the file. Recordings that are the channels of one array count as one."""
    path = Path(path)
    path = path.with_suffix(".sigmf-meta") if path.suffix == ".sigmf-data" else path
    with ExitStack() as stack:
        with reading(path, "SigMF"):
            loose = path.suffix.lower() in (".sigmf-meta", ".sigmf-collection")
            store = _folder(path, stack) if loose else _archive(path, stack)
            metas = [name for name in store.names if name.lower().endswith(".sigmf-meta")]
            recordings = []
            for name in store.names:
                if name.lower().endswith(".sigmf-collection"):
                    collection = store.json(name)["collection"]
                    streams = [_stream_file(store, name, stream) for stream in collection["core:streams"]]
                    metas = [meta for meta in metas if meta not in streams]
                    recordings += _arrays([_tunings(store, meta, collection, rate_hz) for meta in streams])
            recordings += _arrays([_tunings(store, meta, {}, rate_hz) for meta in metas])
        if not recordings:
            raise FileError(f"{path} holds no SigMF recording")
        yield recordings


def streams_of(collection: Path) -> list[Path]:
    """The metadata files that a collection in a folder names."""
    with reading(collection, "SigMF"), ExitStack() as stack:
        store = _folder(collection, stack)
        streams = store.json(collection.name)["collection"]["core:streams"]
        return [collection.parent / _stream_file(store, collection.name, stream) for stream in streams]


def _folder(path: Path, stack: ExitStack) -> _Store:
    def size(name: str) -> int | None:
        return (path.parent / name).stat().st_size if (path.parent / name).is_file() else None

    return _Store(path, [path.name], size, lambda name: stack.enter_context((path.parent / name).open("rb")))


def _archive(path: Path, stack: ExitStack) -> _Store:
    member: Any
    with path.open("rb") as file:
        head = file.read(512)
    if head.startswith(b"PK"):
        zipped = stack.enter_context(zipfile.ZipFile(path))
        sizes, member = {info.filename: info.file_size for info in zipped.infolist()}, zipped.open
    else:
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        sizes, member = {info.name: info.size for info in tar if info.isfile()}, tar.extractfile
    # macOS adds a hidden twin of each file.
    sizes = {name: size for name, size in sizes.items() if not PurePosixPath(name).name.startswith("._")}

    def unpacked(name: str) -> IO[bytes]:
        """Seeking back in compressed data starts from its beginning, so it is unpacked once, to a temporary file."""
        if sizes[name] > shutil.disk_usage(tempfile.gettempdir()).free:
            raise FileError(f"{path}: {name} unpacks to {gibibytes(sizes[name])}; set TMPDIR to a disk with that room")
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(member(name), copy)
        copy.seek(0)
        return copy

    is_plain_tar = head[257:262] == b"ustar"
    return _Store(path, sorted(sizes, key=natural_order), sizes.get, member if is_plain_tar else unpacked)


def _stream_file(store: _Store, collection: str, stream: Any) -> str:
    """A stream is an object or a pair, of a name and a hash. An archive may give each its own folder."""
    name = (stream["name"] if isinstance(stream, dict) else stream[0]).removesuffix(".sigmf-meta") + ".sigmf-meta"
    beside = str(PurePosixPath(collection).parent / name)
    return beside if store.size(beside) else next((key for key in store.names if key.endswith("/" + name)), beside)


def _arrays(streams: list[list[Recording]]) -> list[Recording]:
    """Join streams that each hold one channel, or that say which channels they hold. Each is a list of tunings."""
    firsts = [tunings[0] for tunings in streams]
    places = {recording.first_channel for recording in firsts} - {None}
    if len(streams) > 1 and (len(places) == len(streams) or all(recording.channels == 1 for recording in firsts)):
        if len({len(tunings) for tunings in streams}) > 1:
            raise FileError(f"the channels that go with {firsts[0].name} are not all tuned alike")
        return [joined(channels) for channels in zip(*streams, strict=True)]
    return [recording for tunings in streams for recording in tunings]


def _tunings(store: _Store, meta: str, collection: dict[str, Any], rate_hz: float | None) -> list[Recording]:
    """A recording for each carrier that one metadata file names."""
    document, stem = store.json(meta), PurePosixPath(meta).stem
    header = document["global"]
    dataset = str(PurePosixPath(meta).with_name(header.get("core:dataset", f"{stem}.sigmf-data")))
    if not (size_bytes := store.size(dataset)):
        raise FileError(f"{store.path} has no samples: {dataset} is missing or empty")
    rate_hz = rate_hz or header.get("core:sample_rate")
    if not rate_hz or rate_hz < 0:
        raise FileError(f"{store.path} lacks a positive core:sample_rate; give --rate")
    datatype = _DATATYPE.fullmatch(header.get("core:datatype", ""))
    if datatype is None:
        raise FileError(f"{store.path} has the core:datatype {header.get('core:datatype')!r}, and not one like cf32_le")
    is_complex, channels = datatype[1] == "c", int(header.get("core:num_channels", 1))
    dtype = np.dtype(f"{'>' if datatype[3] == 'be' else '<'}{datatype[2][0]}{int(datatype[2][1:]) // 8}")
    step_bytes = channels * dtype.itemsize * (2 if is_complex else 1)
    segments = _segments(store, document, size_bytes, step_bytes)
    file = store.open(dataset)

    def reader(own: list[_Segment], shift: float = 0) -> Reader:
        """Reads the segments as if nothing lay between them."""
        edges = np.cumsum([0, *(segment.length for segment in own)]).tolist()

        def piece(segment: _Segment, start: int, stop: int) -> np.ndarray:
            file.seek(segment.first_byte + start * step_bytes)
            values = as_signed(np.frombuffer(file.read((stop - start) * step_bytes), dtype)).astype(np.float32) + shift
            if not is_complex:
                return values.reshape(-1, channels)
            alignment = np.complex64(np.exp(-1j * np.radians(segment.metadata.get("spatial:phase_offset", 0))))
            return alignment * values.view(np.complex64).reshape(-1, channels)

        def read(start: int, stop: int) -> np.ndarray:
            touched = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
            spans = [(own[n], max(start, edges[n]) - edges[n], min(stop, edges[n + 1]) - edges[n]) for n in touched]
            with reading(store.path, "SigMF"):
                return np.concatenate([piece(*span) for span in spans]).T

        return read

    by_carrier: dict[float | None, list[_Segment]] = {}
    for segment in segments:
        by_carrier.setdefault(segment.metadata.get("core:frequency"), []).append(segment)
    return [
        Recording(
            stem if len(by_carrier) == 1 else f"{stem}@{carrier_hz:.0f}",
            reader(own),
            channels,
            sum(segment.length for segment in own),
            float(rate_hz),
            is_complex,
            carrier_hz,
            _geometry(collection | own[0].metadata),
            first_channel=header.get("spatial:channel_index"),
            read_shifted=reader(own, 0.5) if dtype.kind == "u" else None,
        )
        for carrier_hz, own in by_carrier.items()
    ]


def _segments(store: _Store, document: dict[str, Any], size_bytes: int, step_bytes: int) -> list[_Segment]:
    """The segments that hold data. One without a carrier or a geometry keeps that of the one before."""
    header, captures = document["global"], document.get("captures") or [{}]
    starts = [int(capture.get("core:sample_start", 0)) for capture in captures]
    # Indices are absolute, but some writers count from the start of the dataset all the same.
    offset = header.get("core:offset", 0) if starts[0] >= header.get("core:offset", 0) else 0
    header_bytes = np.cumsum([capture.get("core:header_bytes", 0) for capture in captures]).tolist()
    end_byte = size_bytes - header.get("core:trailing_bytes", 0)
    lasting = ("core:frequency", "spatial:element_geometry")
    carried = {key: capture[key] for capture in reversed(captures) for key in lasting if key in capture}
    segments = []
    for index, capture in enumerate(captures):
        first_byte = header_bytes[index] + (starts[index] - offset) * step_bytes
        length = (end_byte - first_byte) // step_bytes
        if index + 1 < len(captures):
            length = min(length, starts[index + 1] - starts[index])
        carried |= {key: capture[key] for key in lasting if key in capture}
        if length > 0:
            segments.append(_Segment(first_byte, length, carried | capture))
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


def _geometry(metadata: dict[str, Any]) -> dict[str, Any]:
    """The extension's axes are ours: x is the boresight, and a level line lies along y. A point may be unknown."""
    elements = metadata.get("spatial:element_geometry")
    if not elements or any("point" not in element for element in elements):
        return {}
    return {"positions_m": np.array([element["point"] for element in elements], float)}
