"""Opening NumPy, MATLAB and HDF5 files, and writing .npz. Sizes are read from headers, and nothing is unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchcream._files import PathLike, reading, writing
from torchcream.errors import FileError
from torchcream.io.arrays import Arrays, real_values
from torchcream.io.kinds import kind_of
from torchcream.io.memory import check_size


@contextmanager
def open_arrays(path: PathLike) -> Iterator[Arrays]:
    kind = kind_of(path)
    with reading(path, kind) as source:
        if kind == "npy":
            yield Arrays(
                source, kind, {"snapshots": partial(_read_npy, source, "snapshots", lambda: source.open("rb"))}
            )
        elif kind == "npz":
            with zipfile.ZipFile(source) as archive:
                members = {member.removesuffix(".npy"): partial(archive.open, member) for member in archive.namelist()}
                yield Arrays(source, kind, {name: partial(_read_npy, source, name, it) for name, it in members.items()})
        elif kind in ("MATLAB v4", "MATLAB v5"):
            from torchcream.io.matlab import list_matlab

            yield list_matlab(source, kind)
        elif kind in ("MATLAB v7.3", "HDF5"):
            import h5py

            from torchcream.io.hdf5 import list_hdf5

            with h5py.File(source, "r") as file:
                yield list_hdf5(source, kind, file)
        else:
            raise FileError(f"{path} is a recording, which holds no named arrays")


def write_npz(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write the values that are not None."""
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **as_numpy(arrays))


def as_numpy(arrays: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in arrays.items() if value is not None}
    return {
        name: value.numpy(force=True) if hasattr(value, "numpy") else np.asarray(value) for name, value in given.items()
    }


def _read_npy(path: Path, name: str, opener: Callable[[], IO[bytes]]) -> np.ndarray:
    with opener() as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise FileError(f"{path}: {name} is an object array, which only unpickling could read; save plain numbers")
        check_size(path, name, real_values(shape, dtype), math.prod(shape) * dtype.itemsize)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)
