"""A program written against release 0.1.0 keeps working. Never change what that release recorded."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from released import program
from safetensors.torch import load_file

RECORD = Path(__file__).parent / "0.1.0"
SURFACE = json.loads((RECORD / "surface.json").read_text())
ARRAYS = dict(np.load(RECORD / "arrays.npz"))


def breaks(old, new):
    """The parameters at which a call that fitted the `old` signature can fail on the `new` one."""
    kinds = {name: kind for name, kind, _ in new}
    required = {name for name, _, needed in old if needed}
    for position, (name, kind, _) in enumerate(old):
        if kind == "POSITIONAL_OR_KEYWORD":
            kept = [one[:2] for one in new[position : position + 1]] == [[name, kind]]
        elif kind == "KEYWORD_ONLY":
            kept = name in kinds or "VAR_KEYWORD" in kinds.values()
        else:
            kept = kind in kinds.values()
        if not kept:
            yield name
    yield from (name for name, _, needed in new if needed and name not in required)


def test_a_changed_signature_is_seen():
    old = program.parameters(lambda a, b=1, *, c=2: 0)
    assert list(breaks(old, program.parameters(lambda a, b=1, d=3, *, c=2: 0))) == []
    assert list(breaks(old, program.parameters(lambda a, d, b=1: 0))) == ["b", "c", "d"]


def test_every_call_is_still_accepted():
    now, then = program.signatures(), SURFACE["signatures"]
    assert sorted(then.keys() - now.keys()) == []
    assert [(name, broken) for name, old in then.items() if old for broken in breaks(old, now[name])] == []


def test_every_flag_is_still_accepted():
    now = program.flags()
    for flag, (values, choices) in SURFACE["flags"].items():
        assert now[flag][0] == values and set(choices) <= set(now[flag][1]), flag


def test_every_config_key_can_still_be_set():
    lost = {line: set(keys) - set(program.config_keys(line)) for line, keys in SURFACE["config_keys"].items()}
    assert {line: keys for line, keys in lost.items() if keys} == {}


@pytest.mark.parametrize("name", program.ESTIMATES)
def test_every_json_key_is_still_printed(name):
    printed = program.printed_capture(name)
    assert printed["format_version"] == 1 and len(printed["grating_deg"]) == 2
    for key, shape in SURFACE["json_shapes"][name].items():
        # The lengths of coefficient lists follow the fitted model.
        assert np.ndim(printed[key]) == len(shape) and list(np.shape(printed[key])[:1]) == shape[:1], key


@pytest.mark.parametrize("name", program.SCENES)
def test_a_seed_keeps_its_trials(name):
    for key, values in program.trials(name).items():
        np.testing.assert_allclose(values, ARRAYS[key], rtol=0, atol=1e-5 * np.abs(ARRAYS[key]).max(), err_msg=key)


@pytest.mark.parametrize("name", ["model", "joint"])
def test_a_saved_state_dict_loads_strictly(name):
    modules = program.modules(seed=2)
    modules[name].load_state_dict(load_file(RECORD / f"{name}.safetensors"), strict=True)
    model = modules["model"] if name == "model" else modules["joint"].model
    np.testing.assert_allclose(model(torch.tensor([-20.0, 35.0])), ARRAYS["response"], atol=1e-12)
