"""The arrays of MATLAB files up to version 7. Version 7.3 is HDF5."""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from torchcream.io.arrays import Arrays, refuse, stacked
from torchcream.io.memory import check_size

_HEADER_BYTES = 128
_COMPRESSED = 15
_STRUCT_CLASS, _SPARSE_CLASS, _OPAQUE_CLASS = 2, 5, 17
# Enough of a variable to hold its class, shape and name.
_PEEK_BYTES = 4096
AN_OBJECT = "a MATLAB object, such as a string, table or gpuArray; save it as a plain numeric array"


def list_matlab(path: Path, kind: str) -> Arrays:
    arrays = Arrays(path, kind, column_major=True)
    if kind == "MATLAB v4":
        variables = [(name, 0, shape, 8 * math.prod(shape)) for name, shape, _ in whosmat(path, appendmat=False)]
    else:
        variables = list(_variables(path))

    def load(name: str, values: int, size_bytes: int) -> Any:
        check_size(path, name, values, size_bytes)
        return loadmat(path, variable_names=[name], appendmat=False)[name]

    def read(name: str, values: int, size_bytes: int) -> np.ndarray:
        return _plain(path, name, load(name, values, size_bytes))

    for name, matlab_class, shape, size_bytes in variables:
        values = 0 if matlab_class == _SPARSE_CLASS else 2 * math.prod(shape)
        if matlab_class == _OPAQUE_CLASS:
            arrays.loaders[name] = partial(refuse, path, name, AN_OBJECT)
        elif matlab_class == _STRUCT_CLASS:
            _add(arrays, name, load(name, values, size_bytes))
        elif name:
            arrays.loaders[name] = partial(read, name, values, size_bytes)
    return arrays


def _add(arrays: Arrays, name: str, value: Any) -> None:
    """List a value, or a struct's fields to any depth. A field of an array of structs is like a cell array."""
    if isinstance(value, MatlabOpaque | MatlabFunction) or not value.dtype.names:
        arrays.loaders[name] = partial(_plain, arrays.path, name, value)
        return
    arrays.groups.append(name)
    for field in value.dtype.names:
        _add(arrays, f"{name}.{field}", value[field].item() if value.size == 1 else value[field])


def _plain(path: Path, name: str, value: Any) -> np.ndarray:
    """A sparse matrix as a full one, and cells stacked in MATLAB's order."""
    if isinstance(value, MatlabOpaque | MatlabFunction):
        refuse(path, name, AN_OBJECT)
    if hasattr(value, "toarray"):
        check_size(path, name, 2 * math.prod(value.shape), value.dtype.itemsize * math.prod(value.shape))
        return value.toarray()
    if isinstance(value, np.ndarray) and value.dtype == object:
        return stacked(path, name, [_plain(path, name, cell) for cell in value.ravel("F")])
    return np.asarray(value)


def _variables(path: Path) -> Iterator[tuple[str, int, tuple[int, ...], int]]:
    """Each variable's name, class, shape and uncompressed bytes. SciPy's own listing stops at a MATLAB object."""
    length = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES)[126:] == b"IM" else ">"
        while (start := file.tell()) < length:
            tag = file.read(8)
            element_type, stored_bytes = struct.unpack(order + "II", tag)
            if start + 8 + stored_bytes > length:
                raise EOFError("it ends within a variable")
            head = file.read(min(stored_bytes, _PEEK_BYTES))
            head = zlib.decompressobj().decompress(head, _PEEK_BYTES) if element_type == _COMPRESSED else tag + head
            (size_bytes,) = struct.unpack_from(order + "I", head, 4)
            elements = _elements(head[8:], order)
            matlab_class = struct.unpack_from(order + "I", next(elements))[0] & 0xFF
            shape = () if matlab_class == _OPAQUE_CLASS else np.frombuffer(next(elements), order + "i4").tolist()
            yield next(elements).decode("latin-1"), matlab_class, tuple(shape), size_bytes
            file.seek(start + 8 + stored_bytes)


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    """The contents of consecutive data elements. One of up to four bytes is packed into its own tag."""
    while True:
        first, size = struct.unpack_from(order + "II", data)
        if packed_size := first >> 16:
            yield data[4 : 4 + packed_size]
            data = data[8:]
        else:
            yield data[8 : 8 + size]
            data = data[8 + 8 * math.ceil(size / 8) :]
