"""The named arrays in NumPy, MATLAB and HDF5 files. Sizes are read from headers, and nothing is unpickled."""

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

MOST_VALUES = 2**31
"""In one array, counting real and imaginary parts: 8 GiB in single precision."""

_Loaders = dict[str, Callable[[], np.ndarray]]


def check_size(path: PathLike, name: str, values: int) -> None:
    if values > MOST_VALUES:
        raise FileError(
            f"{path}: {name} is too large: it holds {values:.3g} real values, and the size limit is {MOST_VALUES:.3g}; "
            "split it into several files"
        )


def kind_of(path: PathLike) -> str:
    """What a file is, by its first bytes."""
    if Path(path).suffix.lower().startswith(".sigmf"):
        return "SigMF"
    with reading(path, "a file") as source, source.open("rb") as file:
        head = file.read(520)
    signatures = {
        b"PK": "npz",
        b"\x93NUMPY": "npy",
        b"MATLAB 7.3": "MATLAB v7.3",
        b"MATLAB": "MATLAB v5",
        b"\x89HDF": "HDF5",
        b"RIFF": "WAV",
        b"RIFX": "WAV",
        b"RF64": "WAV",
    }
    for signature, kind in signatures.items():
        if head.startswith(signature):
            return kind
    if head[512:516] == b"\x89HDF":
        return "MATLAB v7.3" if Path(path).suffix.lower() == ".mat" else "HDF5"
    cause = "is empty" if not head else "is truncated, damaged or of another type"
    raise FileError(f"{path} {cause}; torchcream reads .npz, .npy, MATLAB .mat, HDF5, SigMF and WAV")


class Arrays:
    """A file's arrays, read on demand. One inside a group or struct also answers to its own name, if that is unique."""

    def __init__(self, path: Path, kind: str, loaders: _Loaders) -> None:
        self.path, self.kind, self._loaders = path, kind, loaders

    def names(self) -> str:
        return ", ".join(map(repr, list(self._loaders)[:20])) or "no arrays"

    def _find(self, name: str) -> str | None:
        nested = [key for key in self._loaders if key.replace(".", "/").endswith("/" + name)]
        exact = [key for key in self._loaders if key.replace(".", "/") == name.replace(".", "/").lstrip("/")]
        return exact[0] if exact else nested[0] if len(nested) == 1 else None

    def __contains__(self, name: str) -> bool:
        return self._find(name) is not None

    def raw(self, name: str) -> np.ndarray:
        key = self._find(name)
        if key is None:
            raise FileError(f"{self.path} has no array named {name!r}; it holds {self.names()}")
        return self._loaders[key]()

    def __getitem__(self, name: str) -> np.ndarray:
        """The array as numbers, in this machine's byte order. A pair of fields is read as real and imaginary parts."""
        array = self.raw(name)
        fields = array.dtype.names or ()
        if len(fields) == 2 and all(array.dtype[field].kind in "fiu" for field in fields):
            real, imaginary = fields[::-1] if fields[0].lower() in ("imag", "im", "q") else fields
            array = array[real] + 1j * array[imaginary]
        if array.dtype.kind not in "fiuc":
            raise FileError(f"{self.path}: {name} must hold numbers, not {array.dtype}")
        longest = {"f": np.float64, "c": np.complex128}.get(array.dtype.kind)
        if longest is not None and array.dtype.itemsize > np.dtype(longest).itemsize:
            return array.astype(longest)
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def scalar(self, name: str) -> float:
        array = self[name]
        if array.size != 1 or array.dtype.kind == "c":
            raise FileError(f"{self.path}: {name} must be one real number, not {array.dtype} of shape {array.shape}")
        return float(array.item())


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
        elif kind == "MATLAB v5":
            yield Arrays(source, kind, _matlab_loaders(source))
        elif kind in ("MATLAB v7.3", "HDF5"):
            import h5py

            with h5py.File(source, "r") as file:
                names: list[str] = []
                file.visit(names.append)
                datasets = {
                    name: file[name] for name in names if isinstance(file[name], h5py.Dataset) and name[0] != "#"
                }
                matlab = kind != "HDF5" or any("MATLAB_class" in dataset.attrs for dataset in datasets.values())
                loaders: _Loaders = {
                    name: partial(_read_dataset, source, name, it, matlab) for name, it in datasets.items()
                }
                yield Arrays(source, "MATLAB v7.3" if matlab else kind, loaders)
        else:
            raise FileError(f"{path} is a {kind} recording, which holds no named arrays")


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
        check_size(path, name, math.prod(shape) * _parts(dtype))
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _read_dataset(path: Path, name: str, dataset: Any, matlab: bool) -> np.ndarray:
    if dataset.dtype.hasobject:
        raise FileError(f"{path}: {name} is an object array (cells or text); save plain numbers")
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{path}: {name} is stored in other files; save it in this one")
    check_size(path, name, math.prod(dataset.shape) * _parts(dataset.dtype))
    if dataset.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    # MATLAB stores columns first, so HDF5 sees its axes reversed.
    return np.asarray(dataset[()]).T if matlab else np.asarray(dataset[()])


def _matlab_loaders(path: Path) -> _Loaders:
    from scipy.io import loadmat, whosmat

    def read(name: str, shape: tuple[int, ...]) -> np.ndarray:
        # The listing does not say whether an array is complex.
        check_size(path, name, 2 * math.prod(shape))
        array = loadmat(path, variable_names=[name], appendmat=False)[name]
        return array.toarray() if hasattr(array, "toarray") else array

    loaders: _Loaders = {}
    for name, shape, kind in whosmat(path, appendmat=False):
        if kind == "struct" and shape == (1, 1):
            record = read(name, shape)[0, 0]
            fields = () if record is None else record.dtype.names or ()
            loaders |= {f"{name}.{field}": partial(np.asarray, record[field]) for field in fields}
        else:
            loaders[name] = partial(read, name, shape)
    return loaders


def _parts(dtype: np.dtype) -> int:
    return 1 if dtype.kind in "fiu" else 2 if dtype.kind == "c" else max(2, dtype.itemsize // 8)
