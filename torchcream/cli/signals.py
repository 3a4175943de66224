"""`estimate --signals`: a second pass over the input, through the filters that the first has found."""

import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchcream._files import refuse_overwriting
from torchcream.api.separate import require_snapshots
from torchcream.cli.entries import Entry
from torchcream.cli.inputs import Inputs
from torchcream.errors import OptionError, TorchcreamWarning, warn
from torchcream.io.backups import replacing
from torchcream.io.captures import read_parts, write_arrays
from torchcream.io.memory import require_memory
from torchcream.io.options import FileOptions
from torchcream.io.signals import FORMAT_VERSION, RECORDING_SUFFIXES, files_of, save_recording


def check_signals(path: Path, inputs: Inputs, others: Iterable[str | None]) -> None:
    """Refuse before the work what would fail after it. `others` are the further files that the command reads."""
    if path.suffix.lower() not in (".npz", ".mat", *RECORDING_SUFFIXES):
        raise OptionError(f"--signals writes .npz, .mat, .wav or .sigmf-meta, and {path} is none of them")
    if len(inputs) > 1:
        raise OptionError("--signals takes one input at a time")
    for file in files_of(path):
        refuse_overwriting(file, [*(own for one in inputs[0][1] for own in files_of(one)), *filter(None, others)])


def write_signals(path: Path, files: list[Path], reading: FileOptions, entries: Sequence[Entry]) -> None:
    """Each entry has its (M, K, P) `_filters`, unless it was skipped. A signal's place is its track, or its source."""
    if len({entry["recording"] for entry in entries}) > 1:
        raise OptionError("--signals takes one recording at a time; choose it with --recording")
    places = [entry.get("track", list(range(entry["sources"]))) for entry in entries]
    count = 1 + max((place for own in places for place in own), default=-1)
    if count == 0:
        return warn(f"there is no source, so {path} is not written")
    subcarriers, _, channels = next(entry["_filters"].shape for entry in entries if entry["sources"])

    def filters(capture: int) -> np.ndarray:
        placed = np.zeros((subcarriers, count, channels), np.complex64)
        placed[:, places[capture]] = entries[capture].get("_filters", 0)
        return placed

    is_recording = path.suffix.lower() in RECORDING_SUFFIXES
    # The first pass has given the warnings, and standard output holds the results alone.
    quietly = warnings.catch_warnings(action="ignore", category=TorchcreamWarning)
    with quietly, redirect_stdout(sys.stderr), closing(read_parts(files, replace(reading, condensed=False))) as parts:
        if is_recording:
            part = next(parts)
            if part.transform is None:
                raise OptionError(f"{files[0]} holds no time samples, so write its signals as .npz or .mat")
            # A response has unit norm, so this is the level at one element.
            scale = len(part.capture.positions_m) ** -0.5
            blocks = (scale * block for block in part.transform.filtered(filters))
            return save_recording(path, blocks, replace(part.transform.stretch(), channels=count))
        signals: list[np.ndarray] = []
        for part in parts:
            require_snapshots(part.capture)
            for snapshots in part.capture[:].snapshots.numpy(force=True):
                signals.append(filters(len(signals)) @ snapshots)
            require_memory("the signals", 2 * len(entries) * signals[0].nbytes, "use a part with --duration")
        azimuth_deg = np.full((len(entries), count), np.nan)
        for row, own, entry in zip(azimuth_deg, places, entries, strict=True):
            row[own] = entry["azimuth_deg"]
        chosen = 0 if part.capture.snapshots.ndim == 3 else slice(None)
        arrays: dict[str, Any] = {"signals": np.stack(signals)[chosen], "azimuth_deg": azimuth_deg[chosen]}
        arrays |= {"frequencies_hz": part.capture.frequencies_hz, "format_version": FORMAT_VERSION}
        with replacing(path, "estimate") as temporary:
            write_arrays(temporary, arrays)
