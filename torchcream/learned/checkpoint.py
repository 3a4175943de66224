"""Trained networks as safetensors files, with a JSON record of their array and their training."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open
from safetensors.torch import save

from torchcream._files import PathLike, reading, require_version, writing
from torchcream.errors import CalibrationError, FileError
from torchcream.learned.inputs import spacings_of
from torchcream.learned.network import DirectionNetwork
from torchcream.model.array import ArrayModel

FORMAT_VERSION = 1
# A network holds this far outside the range of pitches that it was trained on.
_PITCH_MARGIN = 0.06
_LARGEST_OPTION = 4096


def save_network(path: PathLike, network: DirectionNetwork, spacings: np.ndarray, **record: Any) -> None:
    array = {"elements": network.elements, "spacing_wavelengths": [float(spacings.min()), float(spacings.max())]}
    record = {"format_version": FORMAT_VERSION, "network": network.options, "array": array} | record
    weights = {name: value.detach().cpu().contiguous() for name, value in network.state_dict().items()}
    with writing(path) as temporary:
        temporary.write_bytes(save(weights, {"torchcream": json.dumps(record)}))


def read_record(path: PathLike) -> dict[str, Any]:
    """What a checkpoint says of itself: `array`, `network`, `config`, `seed`, `test` and `versions`."""
    with reading(path, "a safetensors checkpoint") as source, safe_open(source, "pt") as file:
        if "torchcream" not in (file.metadata() or {}):
            raise FileError(f"{path} is not a torchcream checkpoint")
        record = json.loads(file.metadata()["torchcream"])
        require_version(path, record["format_version"], FORMAT_VERSION)
        if max(record["network"].values()) > _LARGEST_OPTION:
            raise FileError(f"{path} describes a network that is too large to be real")
        return record


def read_network(path: PathLike) -> DirectionNetwork:
    options = read_record(path)["network"]
    with reading(path, "a safetensors checkpoint") as source, safe_open(source, "pt") as file:
        network = DirectionNetwork(**options)
        network.load_state_dict({name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    return network.eval()


def find_checkpoint(model: ArrayModel, path: PathLike | None = None) -> Path:
    """`path`, or else the shipped checkpoint, if it was trained for this array."""
    spacings = spacings_of(model)
    shipped = sorted(
        str(file) for file in files("torchcream.checkpoints").iterdir() if file.name.endswith(".safetensors")
    )
    offered = []
    for candidate in shipped if path is None else [path]:
        array = read_record(candidate)["array"]
        low, high = array["spacing_wavelengths"]
        within = low * (1 - _PITCH_MARGIN) <= spacings.min() and spacings.max() <= high * (1 + _PITCH_MARGIN)
        if array["elements"] == model.elements and within:
            return Path(candidate)
        offered.append(f"{array['elements']} elements {low:.2f} to {high:.2f} wavelengths apart")
    # Only the pitch in wavelengths matters, so the config's own carrier will do.
    width = np.ptp(spacings) / (spacings.max() + spacings.min()) * 2
    bandwidth_hz = 300e9 * width * model.subcarriers / max(1, model.subcarriers - 1)
    raise CalibrationError(
        f"no trained network fits this array of {model.elements} elements {spacings.min():.2f} to {spacings.max():.2f} "
        f"wavelengths apart; {'the shipped ones are' if path is None else f'{path} is'} for {', and '.join(offered)}. "
        f"Train one with: torchcream train array=line16 array.elements={model.elements} "
        f"array.spacing_wavelengths={spacings.max():.4g} array.bandwidth_hz={min(bandwidth_hz, 599e9):.4g} "
        f"array.subcarriers={model.subcarriers} network.band={min(5, max(2, model.elements // 4 + 1))} "
        "folder=trained, then pass --checkpoint trained/network.safetensors"
    )
