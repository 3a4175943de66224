"""The default on measured data with the count omitted: is the count right, and can `reliable` be believed?"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from common import print_table

import torchcream as tc

SPEECH_BAND_HZ = (500, 5000)
OFFICE = {5: (-2.1, 0.62), 7: (-22.2, 0.97), 9: (19.7, 0.95)}
"""Azimuth in degrees and range in metres of each source, by the estimate of those who measured it."""
TALKERS_DEG = ((180.0, 20.0), (225.0, 35.0), (270.0, 50.0))


def sets(folder: Path) -> Iterator[tuple[str, list[tc.Capture]]]:
    """Each measured set, with its known directions."""
    yield "8 microphones", [tc.load_capture(folder / "microphones8.npz")]
    recording = tc.load_capture(folder / "microphones8.wav", spacing_m=0.03, speed_mps=340, band_hz=SPEECH_BAND_HZ)
    yield "8 microphones, the recording", [replace(recording, azimuth_deg=torch.tensor([-28.4]))]
    yield "32 microphones", [office(folder, number) for number in OFFICE]
    yield "Bluetooth", [tc.load_capture(path) for path in sorted((folder / "bluetooth12").glob("*.npz"))]
    yield "LOFAR", [tc.load_capture(folder / "lofar_station.npz")]
    yield "Talkers", [talkers(path) for path in sorted((folder / "respeaker").glob("*.wav"))]


def office(folder: Path, number: int) -> tc.Capture:
    capture = tc.load_capture(folder / "office32" / f"source{number}.wav", spacing_m=0.03, band_hz=SPEECH_BAND_HZ)
    return replace(capture, azimuth_deg=torch.tensor(OFFICE[number][:1]))


def talkers(path: Path) -> tc.Capture:
    known = torch.tensor(TALKERS_DEG[: int(path.stem[len("talkers")])])
    capture = tc.load_capture(path, positions_m=path.parent / "positions.csv")
    return replace(capture, azimuth_deg=known[:, 0], elevation_deg=known[:, 1])


def row(name: str, captures: list[tc.Capture]) -> dict[str, object]:
    total = right = singles = reliable_singles = reliable = believed = warned = 0
    errors_deg = []
    for capture in captures:
        assert capture.azimuth_deg is not None
        with warnings.catch_warnings(record=True, action="always") as raised:
            found = tc.estimate(replace(capture, azimuth_deg=None, elevation_deg=None))
        assert found.reliable is not None
        known_deg = torch.atleast_2d(capture.azimuth_deg)
        azimuth_deg, bars_deg, marks = map(torch.atleast_2d, (found.azimuth_deg, found.azimuth_std_deg, found.reliable))
        gaps_deg = ((azimuth_deg[:, :, None] - known_deg[:, None] + 180) % 360 - 180).abs().nan_to_num(180)
        counted = found.sources.reshape(-1) == known_deg.shape[1]
        total, right = total + len(counted), right + int(counted.sum())
        if known_deg.shape[1] == 1:
            singles, reliable_singles = singles + len(counted), reliable_singles + int((counted & marks[:, 0]).sum())
        reliable += int(marks.sum())
        believed += int((marks & (gaps_deg.amin(2) <= (3 * bars_deg).clamp(min=1))).sum())
        warned += len({number for one in raised for number in getattr(one.message, "captures", ())})
        errors_deg.append(torch.nn.functional.pad(gaps_deg, (0, 0, 0, 1), value=180).amin(1).flatten())
    return {
        "set": name,
        "count is right": f"{right} of {total}",
        "median error (°)": f"{torch.cat(errors_deg).quantile(0.5):.2g}",
        "single sources marked reliable": f"{reliable_singles} of {singles}" if singles else "-",
        "reliable, and within 3σ or 1°": f"{believed} of {reliable}",
        "captures with a warning": warned,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the test data")
    print_table([row(name, captures) for name, captures in sets(parser.parse_args().folder)])


if __name__ == "__main__":
    main()
