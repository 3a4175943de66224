"""What a program written against a release relies on.

`python program.py FOLDER`, run with that release installed, records it. The tests ask today's code the same questions.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np
import torch
from omegaconf import OmegaConf
from safetensors.torch import save_file

import torchcream as tc
from torchcream.cli.main import main
from torchcream.cli.parser import build_parser
from torchcream.experiments.config import compose

CONFIGS = {
    "simulate": ("array", "scene", "coupling"),
    "evaluate": ("estimators", "experiment"),
    "train": ("network", "data", "trainer"),
}
SCENES = {
    "echo": ({"elements": 8, "rf_chains": 4}, {}, "independent"),
    "precoded": ({"elements": 8, "rf_chains": 4, "outputs": 6}, {"signal": "precoded-echo", "rf_chains": 4}, "smooth"),
    "ring": (
        {"shape": "circle", "elements": 8, "rf_chains": None},
        {"signal": "passive", "correlation": 0.5, "snr_spread_db": 3, "elevation_range_deg": (10, 40)},
        "none",
    ),
}
ESTIMATES = {
    "line": ("array=line16", ""),
    "impedance": ("array=line16", "--coupling impedance"),
    "cream": ("array=line16", "--method cream --coefficients 3"),
    "ring": ("array=circle scene=circle", "--coupling none"),
}


def parameters(function):
    """The name of each parameter, its kind, and whether it is required."""
    listed = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, one.default is one.empty and "VAR" not in one.kind.name] for one in listed]


def signatures():
    """Of each public function, class and method. A field or a property has none."""
    found = {}
    for name in tc.__all__:
        value = getattr(tc, name)
        found[name] = None if inspect.isclass(value) and issubclass(value, Exception) else parameters(value)
        if dataclasses.is_dataclass(value):
            found |= {f"{name}.{field.name}": None for field in dataclasses.fields(value)}
        own = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("torchcream")]
        for member in sorted({member for base in own for member in vars(base) if not member.startswith("_")}):
            attribute = getattr(value, member)
            found[f"{name}.{member}"] = parameters(attribute) if callable(attribute) else None
    return found


def flags():
    """For each command's flags, how many values they take and their choices."""
    (commands,) = [action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)]
    return {
        f"{command} {flag}": [action.nargs, list(action.choices or ())]
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings
    }


def config_lines():
    conf = files("torchcream.conf")
    for name, groups in CONFIGS.items():
        yield name
        for group in groups:
            for choice in sorted(file.name.removesuffix(".yaml") for file in (conf / group).iterdir()):
                yield f"{name} {group}={choice}"


def config_keys(line):
    def keys(node, prefix):
        for key, value in node.items():
            yield prefix + key
            if isinstance(value, dict):
                yield from keys(value, f"{prefix}{key}.")

    name, *overrides = line.split()
    return sorted(keys(OmegaConf.to_container(compose(name, overrides)), ""))


def printed_capture(name):
    simulated, estimated = ESTIMATES[name]
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/a.npz"
        assert main(["simulate", "-o", path, "array.subcarriers=4", "snr_db=30", *simulated.split()]) == 0
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main(["estimate", path, "--json", "--sources", "2", *estimated.split()]) == 0
    return json.loads(out.getvalue())["captures"][0]


def trials(name):
    array, scene, coupling = SCENES[name]
    model = tc.make_array(subcarriers=2, **array)
    made = tc.simulate(model, tc.Scene(snapshots=4, **scene), tc.RandomCoupling(coupling), trials=[0, 5], seed=7)
    names = ("snapshots", "azimuth_deg", "elevation_deg", "coupling", "source_covariance", "noise_variance")
    return {f"{name}.{field}": getattr(made, field).numpy() for field in names}


def modules(seed):
    """A calibrated model and an estimator on it, whose every value depends on the seed."""
    random = np.random.default_rng(seed)

    def complex_noise(*shape):
        return 0.1 * random.normal(size=(*shape, 2)) @ [1, 1j]

    positions_m, frequencies_hz = 0.14 * np.arange(6), [0.9e9, 1e9]
    calibration = tc.Calibration(
        positions_m,
        frequencies_hz,
        matrix=np.eye(6) + complex_noise(2, 6, 6),
        sector_coupling=np.array([1, 0]) + complex_noise(2, 2, 2),
        sector_edges_deg=[random.uniform(-10, 10)],
        position_offsets_m=1e-3 * random.normal(size=(6, 3)),
    )
    model = tc.ArrayModel(positions_m, frequencies_hz, np.eye(6) + complex_noise(6, 6), calibration=calibration)
    return {"model": model, "joint": tc.Joint(model)}


def record(folder):
    surface = {
        "signatures": signatures(),
        "flags": flags(),
        "config_keys": {line: config_keys(line) for line in config_lines()},
        "json_shapes": {
            name: {key: np.shape(value) for key, value in printed_capture(name).items() if key != "grating_deg"}
            for name in ESTIMATES
        },
    }
    parts = [
        f'"{part}": {{\n' + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in entries.items()) + "\n}"
        for part, entries in surface.items()
    ]
    (folder / "surface.json").write_text("{" + ",\n".join(parts) + "}\n")
    saved = modules(seed=1)
    for name, module in saved.items():
        save_file({key: value.clone() for key, value in module.state_dict().items()}, folder / f"{name}.safetensors")
    arrays = {key: value for name in SCENES for key, value in trials(name).items()}
    np.savez(folder / "arrays.npz", response=saved["model"](torch.tensor([-20.0, 35.0])).numpy(), **arrays)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
