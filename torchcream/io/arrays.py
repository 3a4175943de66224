"""A file's arrays by name, whatever its format."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import accumulate
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from torchcream._text import natural_order
from torchcream.errors import FileError
from torchcream.io.memory import check_size
from torchcream.io.unsigned import as_signed, centred, half_step

Loaders = dict[str, Callable[[], np.ndarray]]
# More names than this would bury a message.
_MOST_LISTED = 20


@dataclass(frozen=True)
class Arrays:
    """Arrays that are read on demand. One inside a group or struct also answers to the last part of its name.

    Attributes:
        loaders: for each array's full name, a function that reads it.
        attributes: the same for HDF5 attributes, which count where no array has the name.
        groups: the names of groups and structs. Asking for one is an error, and not the absence of an array.
        on_disk: for the arrays that can be read a slice at a time, a function that opens them.
        column_major: whether MATLAB or Octave wrote the file, whose users tend to order the axes (P, T, M).
        home: the group that holds the data. Of several arrays with one name, the nearest to it is meant.
    """

    path: Path
    kind: str
    loaders: Loaders = field(default_factory=dict)
    attributes: Loaders = field(default_factory=dict)
    groups: list[str] = field(default_factory=list)
    on_disk: dict[str, Callable[[], Any]] = field(default_factory=dict)
    column_major: bool = False
    home: str = ""

    def names(self) -> str:
        return _listed(list(self.loaders)) or "no arrays"

    def keys_of(self, name: str) -> list[str]:
        """The full names of the arrays that answer to `name`, which may hold the wildcards * and ?."""
        return sorted(_answering(list(self.loaders), name), key=natural_order)

    def around(self, keys: Sequence[str]) -> Iterator["Arrays"]:
        """What belongs with each of some arrays of one name. That leaves out other groups that hold such an array."""
        leaf = _slashed(keys[0]).rpartition("/")[2]
        rivals = {_slashed(key).removesuffix("/" + leaf) for key in self.loaders if _slashed(key).endswith("/" + leaf)}

        def owners(name: str) -> list[str]:
            """The root, and the rival groups that hold the name, from the outermost."""
            above = accumulate(_slashed(name).split("/")[:-1], "{}/{}".format)
            return ["", *(group for group in above if group in rivals)]

        owned, groups = defaultdict(list), set(self.groups)
        for name in dict.fromkeys([*self.loaders, *self.attributes, *self.groups]):
            # A rival group belongs to itself.
            owned[owners(f"{name}/" if name in groups else name)[-1]].append(name)
        for key in keys:
            names = [name for owner in owners(key) for name in owned[owner]]
            yield replace(
                self,
                loaders={name: self.loaders[name] for name in names if name in self.loaders},
                attributes={name: self.attributes[name] for name in names if name in self.attributes},
                groups=[name for name in names if name in groups],
                home=_slashed(key).rpartition("/")[0],
            )

    def __contains__(self, name: str) -> bool:
        return bool(_answering([*self.loaders, *self.attributes, *self.groups], name))

    def raw(self, name: str) -> np.ndarray:
        """The array as it is stored. The arrays that match a pattern are stacked along a new first axis."""
        if is_pattern(name) and name not in self.loaders and (keys := self.keys_of(name)):
            first = self.loaders[keys[0]]()
            check_size(self.path, name, len(keys) * first.size, len(keys) * first.nbytes)
            return stacked(self.path, name, [first, *(self.loaders[key]() for key in keys[1:])])
        for loaders in (self.loaders, self.attributes):
            keys = _answering(list(loaders), name, self.home)
            if len(keys) == 1:
                return loaders[keys[0]]()
            if keys:
                raise FileError(f"{self.path}: {name} could be {_listed(keys)}; say which with --variable")
        if name in self:
            refuse(self.path, name, "a group or struct; name an array inside it with --variable")
        raise FileError(f"{self.path} has no array named {name!r}; it holds {self.names()}")

    def __getitem__(self, name: str) -> np.ndarray:
        stored = self.raw(name)
        numbers = as_numbers(self.path, name, stored)
        return centred(numbers, half_step(stored.dtype)) if stored.dtype.names else numbers

    def scalar(self, name: str) -> float:
        array = self[name]
        if array.size != 1 or array.dtype.kind == "c":
            raise FileError(f"{self.path}: {name} must be one real number, not {array.dtype} of shape {array.shape}")
        return float(array.item())


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def as_numbers(path: Path, name: str, array: np.ndarray) -> np.ndarray:
    """Numbers in this machine's byte order. A pair of fields is read as real and imaginary parts."""
    fields = array.dtype.names or ()
    if len(fields) == 2 and all(array.dtype[field].kind in "fiu" for field in fields):
        # A field named i is the imaginary part beside r, and the real part beside q, so its partner decides.
        first, second = (field.lower() for field in fields)
        swapped = first in ("im", "q", "j", "quadrature") or "imag" in first or second in ("r", "re", "real")
        real, imaginary = fields[::-1] if swapped else fields
        array = as_signed(array[real]) + 1j * as_signed(array[imaginary])
    if array.dtype.kind not in "fiuc":
        raise FileError(f"{path}: {name} must hold numbers, not {array.dtype}")
    longest = {"f": np.float64, "c": np.complex128}.get(array.dtype.kind)
    if longest is not None and array.dtype.itemsize > np.dtype(longest).itemsize:
        return array.astype(longest)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def stacked(path: Path, name: str, pieces: Sequence[np.ndarray]) -> np.ndarray:
    """Cells or frames along a new first axis. MATLAB's 1×1, row and column arrays lose their axes of length 1."""
    shapes = sorted({piece.shape for piece in pieces})
    if len(shapes) > 1:
        raise FileError(f"{path}: the parts of {name} differ in shape, such as {shapes[0]} and {shapes[-1]}")
    if len(pieces) <= 1:
        return pieces[0] if pieces else np.zeros(0)
    return np.stack([piece.squeeze() if piece.ndim == 2 else piece for piece in pieces])


def refuse(path: Path, name: str, what: str) -> NoReturn:
    raise FileError(f"{path}: {name} is {what}")


def real_values(shape: Sequence[int], dtype: np.dtype) -> int:
    """How many real numbers an array holds."""
    parts = 1 if dtype.kind in "fiu" else 2 if dtype.kind == "c" else max(2, dtype.itemsize // 8)
    return parts * int(np.prod(shape, dtype=object))


def _slashed(name: str) -> str:
    return name.replace(".", "/").lstrip("/")


def _answering(keys: list[str], name: str, home: str = "") -> list[str]:
    """The keys that `name` stands for: in `home` or the nearest group around it, or else at any depth."""
    if not home and name in keys:
        return [name]
    name = _slashed(name)
    if is_pattern(name):
        return [key for key in keys if fnmatchcase(f"/{_slashed(key)}", f"*/{name}")]
    nested = [key for key in keys if f"/{_slashed(key)}".endswith("/" + name)]
    parts = home.split("/") if home else []
    for depth in range(len(parts), -1, -1):
        if exact := [key for key in nested if _slashed(key) == "/".join([*parts[:depth], name])]:
            return exact[:1]
    return nested


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_MOST_LISTED]))
