"""The table of methods, which the API, the command line, sweeps and plots all read. It imports no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Method:
    """One row of the table.

    Attributes:
        summary: what it is, in a line, for `--help` and reports.
        target: its class, as "module:name" under `torchcream`.
        colour, marker: its look in every figure.
        options: arguments of the class that make it this method.
        solver: the method that a warm start hands over to. It gets every option but `checkpoint`.
        couplings: each value of `coupling` that it takes, with the arguments that stand for it.
    """

    summary: str
    target: str
    colour: str
    marker: str
    options: Mapping[str, Any] = field(default_factory=dict)
    solver: str | None = None
    couplings: Mapping[str, Mapping[str, Any]] = field(default_factory=lambda: {"none": {}})

    @property
    def has_network(self) -> bool:
        """A network has an input for every element, so it cannot leave out a dead channel."""
        return self.target.startswith("learned.")

    @property
    def takes_calibration(self) -> bool:
        """A network honours a stored calibration only through its solver."""
        return not self.has_network or self.solver is not None


DEFAULT_METHOD = "joint"
CAPTURE_COUPLINGS = ("auto", "none", "physical", "banded", "impedance")
"""What `estimate` can fit within one capture."""
REFERENCE_COUPLINGS = ("gain-phase", "full")
"""What only `calibrate` can fit, because it needs known directions."""

_CREAM = "estimators.music.cream:CreamMusic"
_WARM = "learned.estimators:WarmStart"
_UNCOUPLED = {"none": {"band": 1}}
_BANDED: dict[str, dict[str, Any]] = {"banded": {}}

METHODS = {
    "music": Method(
        "MUSIC, which ignores beam split and coupling",
        _CREAM,
        "#7f7f7f",
        "v",
        options={"beam_split": False, "band": 1},
        couplings=_UNCOUPLED,
    ),
    "bsc": Method(
        "MUSIC with beam-split calibration: each subcarrier is steered at its own frequency",
        _CREAM,
        "#E69F00",
        "s",
        options={"band": 1},
        couplings=_UNCOUPLED,
    ),
    "mcc": Method(
        "MUSIC with mutual-coupling calibration, and none of beam split",
        _CREAM,
        "#56B4E9",
        "^",
        options={"beam_split": False},
        couplings=_UNCOUPLED | _BANDED,
    ),
    "cream": Method(
        "CREAM-MUSIC, which calibrates beam split and banded coupling in turn",
        _CREAM,
        "#009E73",
        "D",
        couplings=_UNCOUPLED | _BANDED,
    ),
    "joint": Method(
        "fits the directions and the array's errors together, and gives error bars",
        "estimators.joint:Joint",
        "#0050A0",
        "o",
        couplings={name: {"coupling": name} for name in CAPTURE_COUPLINGS},
    ),
    "learned": Method("a trained network alone", "learned.estimators:Learned", "#CC79A7", "P", couplings=_BANDED),
    "cream-warm": Method("cream, started by the network", _WARM, "#D55E00", "X", solver="cream", couplings=_BANDED),
    "joint-warm": Method(
        "joint, started by the network",
        _WARM,
        "#6A3D9A",
        "h",
        solver="joint",
        couplings={name: {"coupling": name} for name in ("auto", "banded")},
    ),
    "subspace-net": Method(
        "MUSIC on covariances that a trained network has refined",
        "learned.trained:SubspaceNet",
        "#FF6F91",
        "*",
    ),
    "beamformer": Method(
        "the delay-and-sum beamformer, summed over subcarriers", "estimators.classical.beams:Beamformer", "#8C564B", "<"
    ),
    "srp-phat": Method(
        "the beamformer on phases alone (steered response power with the phase transform)",
        "estimators.classical.beams:SrpPhat",
        "#BCBD22",
        ">",
    ),
    "capon": Method("the minimum-variance beamformer", "estimators.classical.beams:Capon", "#17BECF", "p"),
    "norm-music": Method(
        "MUSIC with each subcarrier's spectrum scaled to a peak of 1",
        "estimators.classical.subspaces:NormMusic",
        "#E7298A",
        "d",
    ),
    "root-music": Method(
        "MUSIC by the roots of a polynomial, on an evenly spaced line",
        "estimators.classical.algebraic:RootMusic",
        "#B2182B",
        "1",
    ),
    "esprit": Method(
        "directions from the shift between neighbours, on an evenly spaced line",
        "estimators.classical.algebraic:Esprit",
        "#4D7C0F",
        "x",
    ),
    "cssm": Method(
        "MUSIC after focusing all subcarriers into one (coherent signal-subspace method)",
        "estimators.classical.subspaces:Cssm",
        "#9E7BFF",
        "+",
    ),
    "tops": Method(
        "the test of orthogonality of projected subspaces, for wide bands",
        "estimators.classical.subspaces:Tops",
        "#2F4F4F",
        "2",
    ),
}
