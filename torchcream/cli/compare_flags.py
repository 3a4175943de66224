"""The flags of `torchcream compare`, beside those for reading files."""

import argparse
from typing import Any

from torchcream.cli import quantities
from torchcream.methods import METHODS

# Those that serve any array, and need no trained network.
_USUAL = "joint,bsc,beamformer,srp-phat,capon,norm-music,cssm"


def add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("words", nargs="+", metavar="FILE", help="captures, or a folder of them")
    add(
        "--methods",
        type=_methods,
        default=_USUAL,
        metavar="A,B,C",
        help=f"all, or any of {', '.join(METHODS)} and mine.MyMethod (default: {_USUAL})",
    )
    add("--sources", type=quantities.whole_number, metavar="K", help="number of sources (default: each method counts)")
    add("--calibration", metavar="FILE", help="from torchcream calibrate, or a Touchstone file")
    add("--checkpoint", metavar="FILE", help="a trained network (default: the shipped one that fits)")
    limits: dict[str, Any] = {"type": quantities.angle_deg, "nargs": 2, "metavar": ("LOW", "HIGH")}
    add("--field-of-view", help="azimuths at which sources can be, in degrees", **limits)
    add("--elevation", help="elevations at which sources can be; 0 0 is the horizon", **limits)
    add("-o", "--output", metavar="FOLDER", help="for the report (default: a new folder in outputs)")


class _MethodNames(list[str]):
    """The rows of the table. The dotted name of a user's class counts as one of them."""

    def __contains__(self, name: object) -> bool:
        return "." in str(name) or super().__contains__(name)


METHOD_NAMES = _MethodNames(METHODS)


def method_name(text: str) -> str:
    return text if "." in text else text.lower()


def _methods(text: str) -> list[str]:
    names = list(dict.fromkeys(map(method_name, text.replace(",", " ").split())))
    if names == ["all"]:
        return list(METHODS)
    for name in names or [""]:
        if name not in METHOD_NAMES:
            raise argparse.ArgumentTypeError(f"unknown method {name!r}; choose from {', '.join(METHODS)}")
    return names
