"""The arrays of HDF5 files, which include those of MATLAB 7.3 and of Octave."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchcream.io.arrays import Arrays, as_numbers, real_values, refuse, stacked
from torchcream.io.matlab import AN_OBJECT
from torchcream.io.memory import check_size

_ELSEWHERE = "stored in other files; save it in this one"


@dataclass(frozen=True)
class _Matrix:
    """A matrix that is read a slice at a time, with its axes as its writer saw them."""

    dataset: h5py.Dataset
    column_major: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape[::-1] if self.column_major else self.dataset.shape

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self.dataset[slices[::-1]].T if self.column_major else self.dataset[slices]


def list_hdf5(path: Path, kind: str, file: h5py.File) -> Arrays:
    arrays = Arrays(path, kind)
    datasets: dict[str, Any] = {}
    seen = {file.id}

    def visit(group: h5py.Group, prefix: str) -> None:
        add_attributes(group, prefix)
        for name in group:
            # MATLAB keeps the contents of cells and objects under #refs# and #subsystem#.
            if not name.startswith("#"):
                add(group, name, prefix + name)

    def add(group: h5py.Group, name: str, key: str) -> None:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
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
            if isinstance(link, h5py.HardLink) and node.id not in seen:
                seen.add(node.id)
                visit(node, key + "/")

    def add_attributes(node: h5py.HLObject, prefix: str) -> None:
        for name in node.attrs:
            arrays.attributes[prefix + name] = partial(_attribute, node, name)

    visit(file, "")
    column_major = kind != "HDF5" or any(
        "MATLAB_class" in node.attrs or "OCTAVE_NEW_FORMAT" in node.parent.attrs for node in datasets.values()
    )
    for key, node in datasets.items():
        arrays.loaders[key] = partial(_read, path, key, node, column_major)
        if isinstance(node, h5py.Dataset) and node.ndim == 2 and not node.dtype.hasobject and not _refusal(node):
            arrays.on_disk[key] = _Matrix(node, column_major)
    return replace(arrays, column_major=column_major)


def _attribute(node: h5py.HLObject, name: str) -> np.ndarray:
    return np.asarray(node.attrs[name])


def _refusal(node: h5py.HLObject) -> str | None:
    """What the node is, if it cannot be read as numbers."""
    if not isinstance(node, h5py.Dataset):
        return "a group or struct; name an array inside it with --variable"
    if node.external or node.is_virtual:
        return _ELSEWHERE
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
    return np.asarray(node[()]).T if column_major else np.asarray(node[()])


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
