"""A program written against a release keeps working. Never change what a release recorded."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING
from released import fits, program
from safetensors.torch import load_file

import torchcream as tc


@pytest.fixture(params=["0.1.0", "4216a45"])
def record(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def surface(record):
    return json.loads((record / "surface.json").read_text())


@pytest.fixture
def arrays(record):
    return dict(np.load(record / "arrays.npz"))


# Both releases ask the same questions, so today's answers are found once.
config_keys, printed_capture = cache(program.config_keys), cache(program.printed_capture)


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


def test_every_call_is_still_accepted(surface):
    now, then = program.signatures(), surface["signatures"]
    assert sorted(then.keys() - now.keys()) == []
    assert [(name, broken) for name, old in then.items() if old for broken in breaks(old, now[name])] == []


def test_every_flag_is_still_accepted(surface):
    now = program.flags()
    for flag, (values, choices) in surface["flags"].items():
        assert now[flag][0] == values and set(choices) <= set(now[flag][1]), flag


def test_every_config_key_can_still_be_set(surface):
    lost = {line: set(keys) - set(config_keys(line)) for line, keys in surface["config_keys"].items()}
    assert {line: keys for line, keys in lost.items() if keys} == {}


@pytest.mark.parametrize("name", program.ESTIMATES)
def test_every_json_key_is_still_printed(surface, name):
    printed = printed_capture(name)
    assert printed["format_version"] == 1 and len(printed["grating_deg"]) == 2
    for key, shape in surface["json_shapes"][name].items():
        # The lengths of coefficient lists follow the fitted model.
        assert np.ndim(printed[key]) == len(shape) and list(np.shape(printed[key])[:1]) == shape[:1], key


@pytest.mark.parametrize("name", program.SCENES)
def test_a_seed_keeps_its_trials(arrays, name):
    for key, values in program.trials(name).items():
        np.testing.assert_allclose(values, arrays[key], rtol=0, atol=1e-5 * np.abs(arrays[key]).max(), err_msg=key)


@pytest.mark.parametrize("name", ["model", "joint"])
def test_a_saved_state_dict_loads_strictly(record, arrays, name):
    modules = program.modules(seed=2)
    modules[name].load_state_dict(load_file(record / f"{name}.safetensors"), strict=True)
    model = modules["model"] if name == "model" else modules["joint"].model
    np.testing.assert_allclose(model(torch.tensor([-20.0, 35.0])), arrays["response"], atol=1e-12)


def test_a_calibration_still_gives_its_wave_vectors():
    calibration = tc.Calibration([0.0, 1.0], [170.0, 340.0], speed_mps=340)
    expected = np.pi * np.array([0.5, 1])[:, None, None] * [[0, -1, 0], [0, 1, 0]]
    np.testing.assert_allclose(calibration.wave_vectors(), expected)


def test_every_name_of_a_model_can_still_be_reported():
    sound = tc.make_array(elements=4, subcarriers=2, rf_chains=None, carrier_hz=2e3, bandwidth_hz=200, speed_mps=343)
    radio = tc.make_array(elements=4, subcarriers=2, rf_chains=None)
    names = {
        name
        for model in (sound, radio)
        for name in tc.Joint(model)(tc.simulate(model, coupling=NO_COUPLING), 1)._term_names
    }
    assert names >= {"physical", "channels", "banded", "range", "noise-levels", "diffuse-noise", "offsets", "votes"}


@pytest.mark.parametrize("name", fits.FITS)
def test_a_saved_calibration_fit_keeps_its_meaning(name):
    stored = load_file(Path(__file__).parent / "4216a45" / "fits.safetensors")
    state = {key.partition(".")[2]: value for key, value in stored.items() if key.startswith(f"{name}.")}
    matrix = state.pop("matrix")
    fit, frequencies_hz = fits.unsolved(name)
    # The second time, the state is of today's version.
    for _ in range(2):
        fit.load_state_dict(state, strict=True)
        np.testing.assert_allclose(fits.matrix_of(fit, frequencies_hz), matrix, atol=1e-9)
        state = {key: value.clone() for key, value in fit.state_dict().items()}
