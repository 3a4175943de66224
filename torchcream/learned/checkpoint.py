"""Trained networks as safetensors files, with a JSON record of their kind, their array and their training.

A file holds numbers and text alone. What class takes its weights is decided by its reader, and never by the file.
"""

import hashlib
import json
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save
from scipy.spatial.distance import pdist
from torch import nn

from torchcream._files import PathLike, reading, require_version, writing
from torchcream.errors import CalibrationError, FileError
from torchcream.learned.inputs import pitches_of, spacings_of
from torchcream.learned.network import DirectionNetwork
from torchcream.learned.subspace_net import SubspaceNetwork
from torchcream.model.array import ArrayModel

FORMAT_VERSION = 2
"""Version 1 has no `kind`, and holds a `DirectionNetwork`, which is still written that way."""
_USES = {"learned": "--method learned", "subspace-net": "--method subspace-net", "own": "torchcream.Trained"}
# A network holds this far outside the range of pitches that it was trained on.
_PITCH_MARGIN = 0.06
# Two arrays have one shape if their distances agree within this share of the smallest.
_SHAPE_MARGIN = 0.05
_LARGEST_OPTION = 4096


def save_network(path: PathLike, network: nn.Module, model: ArrayModel, options: dict[str, Any], **record: Any) -> None:
    """`options` are those that a user's own network was built with."""
    pitches = pitches_of(model)
    array = {"elements": model.elements, "spacing_wavelengths": [float(pitches.min()), float(pitches.max())]}
    if isinstance(network, DirectionNetwork):
        header = {"format_version": 1, "network": network.options, "array": array}
    elif isinstance(network, SubspaceNetwork):
        shape = (model.layout.local_m / model.layout.spacing_m).round(4).tolist()
        header = {"kind": "subspace-net", "network": network.options, "array": array | {"shape": shape}}
        network = network.refiner
    else:
        header = {"kind": "own", "class": type(network).__name__, "network": options, "array": array | _exactly(model)}
    weights = {name: _real(value).cpu().contiguous().clone() for name, value in network.state_dict().items()}
    text = json.dumps({"format_version": FORMAT_VERSION} | header | record)
    with writing(path) as temporary:
        temporary.write_bytes(save(weights, {"torchcream": text}))


def read_record(path: PathLike, kind: str | None = None) -> dict[str, Any]:
    """What a checkpoint says of itself: `kind`, `array`, `network`, `config`, `seed`, `test` and `versions`."""
    with reading(path, "a safetensors checkpoint") as source, safe_open(source, "pt") as file:
        if "torchcream" not in (file.metadata() or {}):
            raise FileError(f"{path} is not a torchcream checkpoint")
        record = {"kind": "learned"} | json.loads(file.metadata()["torchcream"])
        require_version(path, record["format_version"], FORMAT_VERSION)
        if kind not in (None, record["kind"]):
            raise FileError(f"{path} holds another kind of network; use it with {_USES[record['kind']]}")
        if record["kind"] != "own" and max(record["network"].values()) > _LARGEST_OPTION:
            raise FileError(f"{path} describes a network that is too large to be real")
        return record


def read_network(path: PathLike) -> DirectionNetwork:
    options = read_record(path, "learned")["network"]
    with reading(path, "a safetensors checkpoint"):
        network = DirectionNetwork(**options)
    _load_weights(path, network)
    return network.eval()


def read_subspace_network(path: PathLike, model: ArrayModel) -> SubspaceNetwork:
    options = read_record(path, "subspace-net")["network"]
    # The first weights are random, and must not disturb the caller's random numbers.
    with reading(path, "a safetensors checkpoint"), torch.random.fork_rng(devices=[]):
        network = SubspaceNetwork(model, **options)
    _load_weights(path, network.refiner)
    return network.eval()


def read_own_network(path: PathLike, build: Callable[..., nn.Module], model: ArrayModel) -> nn.Module:
    record, here = read_record(path, "own"), _exactly(model)
    for name, values in here.items():
        stored = record["array"].get(name)
        numbers = name != "combiner" and np.shape(stored) == np.shape(values)
        if not (stored == values or (numbers and np.allclose(stored, values, rtol=1e-6, atol=1e-3))):
            raise CalibrationError(f"{path} was trained on an array with other {name.replace('_', ' ')}")
    try:
        network = build(model, **record["network"])
    except TypeError as error:
        raise FileError(f"{path} holds a {record['class']}, whose options this class does not take: {error}") from error
    _load_weights(path, network)
    return network.eval()


def find_checkpoint(model: ArrayModel, path: PathLike | None = None) -> Path:
    """`path`, or else the shipped `DirectionNetwork`, if it was trained for this array."""
    spacings = spacings_of(model)
    # Only the pitch in wavelengths matters, so the config's own carrier will do.
    width = np.ptp(spacings) / (spacings.max() + spacings.min()) * 2
    bandwidth_hz = 300e9 * width * model.subcarriers / max(1, model.subcarriers - 1)
    overrides = (
        f"array=line16 array.elements={model.elements} "
        f"array.spacing_wavelengths={spacings.max():.4g} array.bandwidth_hz={min(bandwidth_hz, 599e9):.4g} "
        f"array.subcarriers={model.subcarriers} network.band={min(5, max(2, model.elements // 4 + 1))}"
    )
    return _find("learned", model, path, overrides)


def find_subspace_checkpoint(model: ArrayModel, path: PathLike | None = None) -> Path:
    """`path`, or else the shipped `SubspaceNetwork`, if it was trained for an array of this shape and pitch."""
    return _find("subspace-net", model, path, "network=subspace data=imperfect array=own array.file=YOUR_CAPTURE")


def _find(kind: str, model: ArrayModel, path: PathLike | None, overrides: str) -> Path:
    pitches, distances = pitches_of(model), pdist(model.layout.local_m / model.layout.spacing_m)
    shipped = (str(file) for file in files("torchcream.checkpoints").iterdir() if file.name.endswith(".safetensors"))
    candidates = [file for file in sorted(shipped) if read_record(file)["kind"] == kind] if path is None else [path]
    offered = []
    for candidate in candidates:
        array = read_record(candidate, kind)["array"]
        low, high = array["spacing_wavelengths"]
        within = low * (1 - _PITCH_MARGIN) <= pitches.min() and pitches.max() <= high * (1 + _PITCH_MARGIN)
        fits = array["elements"] == model.elements and within
        if fits and ("shape" not in array or abs(pdist(array["shape"]) - distances).max() < _SHAPE_MARGIN):
            return Path(candidate)
        form = ("on a line", "in a plane", "in space")[len(array["shape"][0]) - 1 if "shape" in array else 0]
        offered.append(f"{array['elements']} elements {low:.2f} to {high:.2f} wavelengths apart {form}")
    raise CalibrationError(
        f"no trained network fits this array of {model.elements} elements {pitches.min():.2f} to {pitches.max():.2f} "
        f"wavelengths apart; {'the shipped ones are' if path is None else f'{path} is'} for {', and '.join(offered)}. "
        f"Train one with: torchcream train {overrides} folder=trained, "
        "then pass --checkpoint trained/network.safetensors"
    )


def _exactly(model: ArrayModel) -> dict[str, Any]:
    """What a network that reads the raw snapshots depends on."""
    layout, combiner = model.layout, None
    if model.combiner is not None and not model.positions_m.is_meta:
        # Adding zero turns −0 into 0.
        rounded = model.combiner.weights.detach().cpu().double().numpy().round(4) + 0.0
        combiner = hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
    return {
        "positions_in_wavelengths": (layout.positions_m / layout.wavelength_m).tolist(),
        "frequencies_hz": layout.frequencies_hz.tolist(),
        "combiner": combiner,
    }


def _real(values: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(values.detach().resolve_conj()) if values.is_complex() else values.detach()


def _load_weights(path: PathLike, network: nn.Module) -> None:
    with reading(path, "a safetensors checkpoint") as source, safe_open(source, "pt") as file:
        weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    own = network.state_dict()
    if {name: _real(values).shape for name, values in own.items()} != {name: w.shape for name, w in weights.items()}:
        raise FileError(f"the weights in {path} do not fit a {type(network).__name__}")
    network.load_state_dict(
        {name: torch.view_as_complex(w) if own[name].is_complex() else w for name, w in weights.items()}
    )
