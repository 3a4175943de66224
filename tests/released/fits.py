"""Solved calibration fits. `python fits.py FOLDER`, run with a release installed, records their states and matrices."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

import torchcream as tc

FITS = {
    "physical": (2, {"coupling": "physical", "position_errors": True}),
    "narrow": (1, {"coupling": "physical"}),
    "impedance": (2, {"coupling": "impedance", "gain_phase": True}),
}


def unsolved(name):
    subcarriers, options = FITS[name]
    model = tc.make_array(elements=6, subcarriers=subcarriers, rf_chains=None)
    trials = tc.simulate(model, tc.Scene(1, snr_db=40), tc.Dipoles(), trials=12)
    return tc.CalibrationFit(trials.capture(model), **options), model.frequencies_hz


def matrix_of(fit, frequencies_hz):
    """Without its scale, which no capture shows."""
    matrix = fit.calibration()(frequencies_hz)[0]
    return torch.view_as_real(matrix / matrix[:, :1, :1])


if __name__ == "__main__":
    tensors = {}
    for name in FITS:
        fit, frequencies_hz = unsolved(name)
        own = fit.solve().state_dict() | {"matrix": matrix_of(fit, frequencies_hz)}
        tensors |= {f"{name}.{key}": value.clone().contiguous() for key, value in own.items()}
    save_file(tensors, Path(sys.argv[1]) / "fits.safetensors")
