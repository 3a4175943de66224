"""Values of flags as people type them: 2.4GHz, 20M, 5cm, 0.5lambda, 0,2,5-7."""

import math
import re
import unicodedata
from argparse import ArgumentTypeError
from collections.abc import Callable, Mapping
from decimal import Decimal

from torchcream.methods import METHODS

_QUANTITY = re.compile(r"([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?|inf)\s*(.*)", re.I)
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_HERTZ = {prefix + unit: factor for prefix, factor in _PREFIXES.items() for unit in ("", "hz", "sps", "s/s")}
_METRES = {"": 1, "m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6}
_WAVELENGTHS = dict.fromkeys(("lambda", "λ", "wavelength", "wavelengths"), 1)
_SECONDS = {"": 1, "s": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60, "h": 3600}
# Far beyond any array, and small enough that a slip of the finger cannot fill the memory.
_MOST_CHANNELS = 2**20


def _split(text: str) -> tuple[str, str]:
    found = _QUANTITY.fullmatch(unicodedata.normalize("NFKC", text).replace("−", "-").strip())
    return (found[1], found[2].lower()) if found else ("", "")


def _quantity(what: str, units: Mapping[str, float], examples: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        number, unit = _split(text)
        if not number or unit not in units:
            raise ArgumentTypeError(f"{text!r} is not {what}; write it like {examples}")
        # In decimal arithmetic, 2.4GHz is exactly 2.4e9.
        return float(Decimal(number) * Decimal(str(units[unit])))

    return parse


frequency_hz = _quantity("a frequency", _HERTZ, "2.4GHz, 20M or 500")
time_s = _quantity("a time", _SECONDS, "0.5, 20ms or 2min")
speed_mps = _quantity("a speed", {"": 1, "m/s": 1, "km/s": 1e3}, "343 or 1500m/s")
angle_deg = _quantity("an angle in degrees", {"": 1, "deg": 1, "°": 1}, "-30 or 12.5deg")
_length_m = _quantity("a distance", _METRES, "2.5, 80cm or inf")
_spacing = _quantity("a length", _METRES | _WAVELENGTHS, "0.05, 5cm or 0.5lambda")


def spacing(text: str) -> dict[str, float]:
    """The argument of `load_capture` that the text stands for."""
    return {"spacing_wavelengths" if _split(text)[1] in _WAVELENGTHS else "spacing_m": _spacing(text)}


def angles_deg(text: str) -> list[float]:
    """One angle, or several with commas between them."""
    return [angle_deg(piece) for piece in text.rstrip(",").split(",")]


def ranges_m(text: str) -> list[float]:
    """One distance, or several with commas between them; inf is far away."""
    return [math.inf if piece.lower() == "inf" else _length_m(piece) for piece in text.rstrip(",").split(",")]


def impedance_ohm(text: str) -> complex:
    try:
        return complex(re.sub(r"\s|ohms?|ω", "", text.lower()).replace("i", "j").replace("jnf", "inf"))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not an impedance; write it like 50 or 30-12j") from None


def whole_number(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a whole number; write it like 2") from None


def channels(text: str) -> list[int]:
    listed: list[int] = []
    for piece in text.split(","):
        found = re.fullmatch(r"\s*(\d+)(?:\s*-\s*(\d+))?\s*", piece)
        if found is None or not int(found[1]) <= int(found[2] or found[1]) < _MOST_CHANNELS:
            raise ArgumentTypeError(f"{text!r} is not a list of channels; write it like 1-4 or 0,2,5-7")
        listed += range(int(found[1]), int(found[2] or found[1]) + 1)
    return listed


def assignment(text: str) -> tuple[str, str]:
    ours, equals, its = text.partition("=")
    return (ours, its) if equals else ("snapshots", text)


class _MethodNames(list[str]):
    """The rows of the table. The dotted name of a user's class counts as one of them."""

    def __contains__(self, name: object) -> bool:
        return "." in str(name) or super().__contains__(name)


METHOD_NAMES = _MethodNames(METHODS)


def method_name(text: str) -> str:
    return text if "." in text else text.lower()


def method_names(text: str) -> list[str]:
    names = list(dict.fromkeys(map(method_name, text.replace(",", " ").split())))
    if names == ["all"]:
        return list(METHODS)
    for name in names or [""]:
        if name not in METHOD_NAMES:
            raise ArgumentTypeError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return names
