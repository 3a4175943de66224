"""Trained networks as safetensors files, with a JSON record of their kind, their array and their training.

A file holds numbers and text alone. What class takes its weights is decided by its reader, and never by the file.
"""

import copy
import hashlib
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save
from scipy.spatial.distance import pdist
from torch import nn

from torchcream._files import PathLike, reading, require_version, writing
from torchcream.errors import CalibrationError, FileError
from torchcream.learned.features import pitches_of, spacings_of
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
# Up to this, a network takes a few megabytes. Checking its shapes before it is built would add a second of imports.
_HARMLESS_OPTION = 256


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
    with _opened(path) as file:
        if "torchcream" not in (file.metadata() or {}):
            raise FileError(f"{path} is not a torchcream checkpoint")
        record = {"kind": "learned"} | json.loads(file.metadata()["torchcream"])
        require_version(path, record["format_version"], FORMAT_VERSION)
        if record["kind"] not in _USES:
            raise FileError(f"{path} holds a network of the unknown kind {record['kind']!r}")
        if kind not in (None, record["kind"]):
            raise FileError(f"{path} holds another kind of network; use it with {_USES[record['kind']]}")
        # Within this block, a key that is missing or of the wrong type is an error that names the file.
        options, array = {**record["network"]}, record["array"]
        low, high = map(float, array["spacing_wavelengths"])
        array |= {"elements": int(array["elements"]), "spacing_wavelengths": [low, high]}
        if record["kind"] == "subspace-net":
            array["shape"] = np.array(array["shape"], float).reshape(array["elements"], -1)[:, :3].tolist()
        if record["kind"] == "own":
            record["class"] = str(record["class"])
        elif max(options.values()) > _LARGEST_OPTION:
            raise FileError(f"{path} describes a network that is too large to be real")
        return record


def read_network(path: PathLike) -> DirectionNetwork:
    options = read_record(path, "learned")["network"]
    with reading(path, "a safetensors checkpoint"):
        if max(options.values()) > _HARMLESS_OPTION:
            _require_shapes(path, _on_no_device(lambda: DirectionNetwork(**options)))
        network = DirectionNetwork(**options)
    _load_weights(path, network)
    return network.eval()


def read_subspace_network(path: PathLike, model: ArrayModel) -> SubspaceNetwork:
    options = read_record(path, "subspace-net")["network"]
    # The first weights are random, and must not disturb the caller's random numbers.
    with reading(path, "a safetensors checkpoint"), torch.random.fork_rng(devices=[]):
        if max(options.values()) > _HARMLESS_OPTION:
            _require_shapes(path, _on_no_device(lambda: SubspaceNetwork(model, **options).refiner))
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
    outline = None
    # A user's class may need real values to be built. Its shapes are then checked only afterwards.
    with suppress(Exception), torch.random.fork_rng(devices=[]):
        spare = copy.deepcopy(model)
        outline = _on_no_device(lambda: build(spare, **record["network"])) if isinstance(build, type) else None
    if outline is not None:
        _require_shapes(path, outline)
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


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    with reading(path, "a safetensors checkpoint") as source, ExitStack() as stack:
        if not str(source).isprintable():
            # safetensors takes no name that is not Unicode.
            source = Path(shutil.copy(source, Path(stack.enter_context(TemporaryDirectory()), "network")))
        yield stack.enter_context(safe_open(source, "pt"))


def _on_no_device(build: Callable[[], nn.Module]) -> nn.Module:
    """A network whose tensors have shapes and take no memory."""
    with torch.device("meta"):
        return build()


def _require_shapes(path: PathLike, network: nn.Module) -> None:
    with _opened(path) as file:
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in file.keys()}  # noqa: SIM118
    if shapes != {name: _real(values).shape for name, values in network.state_dict().items()}:
        raise FileError(f"the weights in {path} do not fit a {type(network).__name__}")


def _load_weights(path: PathLike, network: nn.Module) -> None:
    _require_shapes(path, network)
    with _opened(path) as file:
        weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    own = network.state_dict()
    network.load_state_dict(
        {name: torch.view_as_complex(w) if own[name].is_complex() else w for name, w in weights.items()}
    )
