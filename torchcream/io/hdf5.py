"""The arrays of HDF5 files, which include those of MATLAB 7.3 and of Octave."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchcream.io.arrays import Arrays, as_numbers, real_values, refuse, stacked
from torchcream.io.matlab import AN_OBJECT
from torchcream.io.memory import available_bytes, check_size

_ELSEWHERE = "stored in other files; save it in this one"
# Unpacked chunks are kept if they take at most this share of the free memory.
_KEPT_SHARE = 0.25


class _Matrix:
    """A matrix that is read a slice at a time, with its axes as its writer saw them.

    A compressed chunk is unpacked whole, and may hold a whole channel. So the chunks of the last slice are kept.
    """

    def __init__(self, path: Path, name: str, dataset: h5py.Dataset, column_major: bool) -> None:
        self._read, self._step = partial(_values, path, name, dataset), -1 if column_major else 1
        self.shape = dataset.shape[:: self._step]
        self._chunks = dataset.chunks[:: self._step] if _filters(dataset) else None
        self._most_values = _KEPT_SHARE * available_bytes() / dataset.dtype.itemsize if self._chunks else 0
        self._corner, self._kept = np.zeros(2, int), np.zeros((0, 0))

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        low, high = np.array([one.indices(size)[:2] for one, size in zip(slices, self.shape, strict=True)]).T
        if (low < self._corner).any() or (high > self._corner + self._kept.shape).any():
            chunks = np.array(self._chunks or 1)
            first, end = low // chunks * chunks, -(-high // chunks) * chunks
            first, end = (first, end) if (end - first).prod() <= self._most_values else (low, high)
            block = self._read(tuple(map(slice, first, end))[:: self._step])
            self._corner, self._kept = first, block if self._step == 1 else block.T
        return self._kept[tuple(map(slice, low - self._corner, high - self._corner))]


def list_hdf5(path: Path, kind: str, file: h5py.File) -> Arrays:
    arrays = Arrays(path, kind)
    datasets: dict[str, Any] = {}
    seen = {file.id}

    def visit(group: h5py.Group, prefix: str) -> None:
        add_attributes(group, prefix)
        for name in group.id:
            # MATLAB keeps the contents of cells and objects under #refs# and #subsystem#.
            if not name.startswith(b"#"):
                add(group, name, prefix + _text(name))

    def add(group: h5py.Group, name: bytes, key: str) -> None:
        link = group.id.links.get_info(name).type
        if link == h5py.h5l.TYPE_EXTERNAL:
            arrays.loaders[key] = partial(refuse, path, key, _ELSEWHERE)
        elif (node := group.get(name)) is None:
            arrays.loaders[key] = partial(refuse, path, key, "a link that leads nowhere")
        elif isinstance(node, h5py.Dataset) or "MATLAB_sparse" in node.attrs:
            datasets[key] = node
            add_attributes(node, key + "/")
        elif "OCTAVE_NEW_FORMAT" in node.attrs and isinstance(node.get("value"), h5py.Dataset):
            datasets[key] = datasets[key + "/value"] = node["value"]
        elif isinstance(node, h5py.Group):
            arrays.groups.append(key)
            # A group that a link leads to is visited under its own name.
            if link == h5py.h5l.TYPE_HARD and node.id not in seen:
                seen.add(node.id)
                visit(node, key + "/")

    def add_attributes(node: h5py.HLObject, prefix: str) -> None:
        for name in node.attrs:
            arrays.attributes[prefix + _text(name)] = partial(_attribute, node, name)

    visit(file, "")
    column_major = kind != "HDF5" or any(
        "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.parent.attrs for node in datasets.values()
    )
    for key, node in datasets.items():
        arrays.loaders[key] = partial(_read, path, key, node, column_major)
        if isinstance(node, h5py.Dataset) and node.ndim == 2 and not node.dtype.hasobject and not _refusal(node):
            arrays.on_disk[key] = partial(_Matrix, path, key, node, column_major)
    return replace(arrays, column_major=column_major)


def _text(name: str | bytes) -> str:
    """A name that is not UTF-8 is spelt as it would be on a command line."""
    return name if isinstance(name, str) else name.decode(errors="surrogateescape")


def _attribute(node: h5py.HLObject, name: str) -> np.ndarray:
    return np.asarray(node.attrs[name])


def _refusal(node: h5py.HLObject) -> str | None:
    """What the node is, if it cannot be read as numbers."""
    if not isinstance(node, h5py.Dataset):
        return "a group or struct; name an array inside it with --variable"
    if node.external:
        return _ELSEWHERE
    for source in node.virtual_sources() if node.is_virtual else ():
        if source.file_name not in (".", node.file.filename, Path(node.file.filename).name):
            return _ELSEWHERE
        # HDF5 would fill in for a source that is missing.
        inner = node.file.get(source.dset_name)
        if not isinstance(inner, h5py.Dataset) or inner.file != node.file or inner.is_virtual or inner.external:
            return f"virtual, and its source {source.dset_name!r} is no plain array of this file"
    if "MATLAB_object_decode" in node.attrs:
        return AN_OBJECT
    if node.attrs.get("MATLAB_class") == b"char" or (node.dtype.hasobject and not h5py.check_ref_dtype(node.dtype)):
        return "an object array or text; save plain numbers"
    return None


def _read(path: Path, name: str, node: Any, column_major: bool) -> np.ndarray:
    if "MATLAB_sparse" in node.attrs:
        return _sparse(path, name, node)
    if refusal := _refusal(node):
        refuse(path, name, refusal)
    if node.shape is None or node.attrs.get("MATLAB_empty") or "OCTAVE_EMPTY_MATRIX" in node.attrs:
        return np.zeros(0)
    check_size(path, name, real_values(node.shape, node.dtype), math.prod(node.shape) * node.dtype.itemsize)
    if h5py.check_ref_dtype(node.dtype):
        return stacked(path, name, [_read(path, name, node.file[cell], column_major) for cell in node[()].ravel()])
    # MATLAB and Octave store columns first, so HDF5 sees their axes reversed.
    values = _values(path, name, node, ())
    return values.T if column_major else values


def _values(path: Path, name: str, dataset: h5py.Dataset, slices: tuple[slice, ...]) -> np.ndarray:
    try:
        return np.asarray(dataset[slices])
    except OSError:
        if missing := [number for number in _filters(dataset) if not h5py.h5z.filter_avail(number)]:
            refuse(path, name, f"compressed with filter {missing[0]}, which h5py lacks; name it in HDF5_PLUGIN_PATH")
        raise


def _filters(dataset: h5py.Dataset) -> list[int]:
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]


def _sparse(path: Path, name: str, group: h5py.Group) -> np.ndarray:
    """MATLAB's compressed columns: `jc` says where each column starts in `data`, and `ir` gives each value's row."""
    from scipy.sparse import csc_array

    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    check_size(path, name, 2 * math.prod(shape), 16 * math.prod(shape))
    if "data" not in group:
        return np.zeros(shape)
    data, rows, starts = (as_numbers(path, name, _read(path, name, group[key], False)) for key in ("data", "ir", "jc"))
    matrix = csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format()
    return matrix.toarray()
