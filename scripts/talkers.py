"""Real talkers on four microphones, with their number given: the default beside pyroomacoustics."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pyroomacoustics
import soundfile
import torch
from common import print_table
from measured_trust import talkers

import torchcream as tc

FRAME, BAND_HZ = 512, [500.0, 4000.0]
LOST_DEG = 10.0


def theirs(name: str, path: Path, capture: tc.Capture, sources: int) -> torch.Tensor:
    """(K,) azimuths, from a search of the upper half of the sphere in steps of 2° and 5°."""
    samples, rate_hz = soundfile.read(path)
    window = pyroomacoustics.hann(FRAME)
    spectra = pyroomacoustics.transform.stft.analysis(samples, FRAME, FRAME // 2, win=window).transpose(2, 1, 0)
    grid = {"azimuth": np.deg2rad(np.arange(0, 360, 2)), "colatitude": np.deg2rad(np.arange(5, 91, 5))}
    finder = pyroomacoustics.doa.algorithms[name](
        capture.positions_m.numpy().T, rate_hz, FRAME, num_src=sources, dim=3, **grid
    )
    finder.locate_sources(spectra, freq_range=BAND_HZ)
    # It returns fewer sources where it finds fewer peaks.
    return torch.tensor(np.resize(np.rad2deg(finder.azimuth_recon), sources))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the test data")
    warnings.simplefilter("ignore")
    errors_deg: dict[str, list[torch.Tensor]] = {"default": [], "NormMUSIC": [], "SRP": []}
    for path in sorted((parser.parse_args().folder / "respeaker").glob("*.wav")):
        capture = talkers(path)
        assert capture.azimuth_deg is not None
        sources = len(capture.azimuth_deg)
        for name, errors in errors_deg.items():
            found_deg = (
                tc.estimate(capture, sources).azimuth_deg if name == "default" else theirs(name, path, capture, sources)
            )
            errors.append(tc.azimuth_errors_deg(found_deg, capture.azimuth_deg).abs())
    rows = []
    for name, errors in errors_deg.items():
        every = torch.cat(errors)
        lost = f"{int((every > LOST_DEG).sum())} of {len(every)}"
        rows.append({"method": name, f"over {LOST_DEG:g}° off": lost, "median error (°)": f"{every.quantile(0.5):.1f}"})
    print_table(rows)


if __name__ == "__main__":
    main()
