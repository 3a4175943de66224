"""Several methods on a user's own captures: their estimates, their scores, and a report."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcream._devices import resolve_device
from torchcream._files import write_text
from torchcream._text import aligned
from torchcream.api.estimate import estimate
from torchcream.errors import TorchcreamError, TorchcreamWarning
from torchcream.estimators.result import Estimate
from torchcream.experiments import tables
from torchcream.experiments.folders import make_room
from torchcream.experiments.report import FORMAT_VERSION, write_page
from torchcream.experiments.scoring import as_seen, pair_up
from torchcream.experiments.spectra import plot_side_by_side
from torchcream.experiments.style import figure, literal, shared_legend, styles_of
from torchcream.experiments.summary import median, rms
from torchcream.experiments.trials import timed
from torchcream.methods import METHODS
from torchcream.model.capture import Capture
from torchcream.performance.metrics import wrap_deg

_HEADINGS = {
    "captures": "captures",
    "sources": "sources",
    "known": "known",
    "missed": "missed",
    "false": "false",
    "rmse_deg": "RMSE (°)",
    "median_deg": "median (°)",
    "elevation_rmse_deg": "elevation RMSE (°)",
    "time_ms": "time (ms)",
}
_LISTED_FIELDS = ("azimuth_deg", "azimuth_std_deg", "elevation_deg", "elevation_std_deg", "reliable")
# A terminal shows the directions of this many captures; the report has them all.
_MOST_PRINTED = 6


@dataclass(frozen=True)
class Input:
    """A file's captures as a (B,) batch, and the arguments of `estimate` that all methods share."""

    name: str
    capture: Capture
    arguments: Mapping[str, Any]

    def blind(self) -> Capture:
        """What a method is shown: the captures without their known directions."""
        return replace(self.capture, azimuth_deg=None, elevation_deg=None)


@dataclass
class Run:
    """What one method gave for each input that it could serve, by the input's place in the list.

    `estimate` is that function with the method and its own options filled in.
    """

    estimate: Callable[..., Estimate]
    estimates: dict[int, Estimate] = field(default_factory=dict)
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)


def run_method(method: str, inputs: Sequence[Input], **options: Any) -> Run:
    """A refusal or a doubt becomes a note, so that one method's trouble does not stop the others."""
    run = Run(partial(estimate, method=method, **options))
    for place, one in enumerate(inputs):
        prefix = f"{one.name}: " if len(inputs) > 1 else ""
        call = partial(run.estimate, one.blind(), **one.arguments)
        with warnings.catch_warnings(record=True, action="always", category=TorchcreamWarning) as doubts:
            try:
                found, seconds = timed(call, resolve_device(one.arguments["device"]))
                run.estimates[place], run.seconds = found.to("cpu"), run.seconds + seconds
            except TorchcreamError as error:
                run.notes.append(f"left out: {prefix}{error}")
        run.notes += dict.fromkeys(f"{prefix}{doubt.message}" for doubt in doubts or ())
    return run


def scores(method: str, run: Run, inputs: Sequence[Input]) -> tables.Row:
    """Counts over all the captures that the method served, and the errors of the known sources that it found."""
    captures = sum(len(found.azimuth_deg) for found in run.estimates.values())
    scored = [
        _score(found, inputs[place].capture)
        for place, found in run.estimates.items()
        if inputs[place].capture.azimuth_deg is not None
    ]

    def gathered(key: str) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(one[key].flatten().numpy() for one in scored if key in one)])

    return {
        "point": {},
        "method": method,
        "captures": captures,
        "sources": sum(int(found.azimuth_deg.isfinite().sum()) for found in run.estimates.values()),
        "known": len(gathered("found")) if scored else np.nan,
        "missed": int((gathered("found") == 0).sum()) if scored else np.nan,
        "false": int(gathered("false_sources").sum()) if scored else np.nan,
        "rmse_deg": rms(gathered("errors_deg")),
        "median_deg": median(abs(gathered("errors_deg"))),
        "elevation_rmse_deg": rms(gathered("elevation_errors_deg")),
        "time_ms": 1e3 * run.seconds / captures if captures else np.nan,
    }


def _score(found: Estimate, capture: Capture) -> dict[str, Tensor]:
    """A direction and its mirror image count as one, where the array cannot tell them apart."""
    assert capture.azimuth_deg is not None
    chart = capture.model().layout.chart(torch.device("cpu"))
    azimuth, elevation = as_seen(chart, found.azimuth_deg, found.elevation_deg)
    true_azimuth, true_elevation = as_seen(chart, capture.azimuth_deg, capture.elevation_deg)
    both = capture.elevation_deg is not None and found.elevation_deg is not None
    pairing = pair_up(chart, azimuth, elevation, true_azimuth, true_elevation if both else None)
    errors = {"errors_deg": wrap_deg(pairing.of(azimuth) - true_azimuth)[pairing.found]}
    if both:
        errors["elevation_errors_deg"] = (pairing.of(elevation) - true_elevation)[pairing.found]
    return pairing.counts() | errors


def write_comparison(folder: Path, runs: Mapping[str, Run], inputs: Sequence[Input]) -> str:
    """Write the report into `folder`, and return its tables as text."""
    rows = [scores(method, run, inputs) for method, run in runs.items()]
    table, directions = tables.cells(rows, [], _HEADINGS), _directions(runs, inputs)
    make_room(folder, "compare", ("azimuths", "spectra"))
    write_text(folder / "report.csv", tables.as_csv(rows, [], FORMAT_VERSION))
    write_text(folder / "estimates.csv", _estimates_csv(runs, inputs))
    images = {"Each capture's azimuths": folder / "azimuths.png"}
    _plot_azimuths(runs, inputs, folder / "azimuths.png", folder / "azimuths.pdf")
    if spectra := _first_spectra(runs, inputs[0]):
        first = inputs[0].capture[0]
        known_deg = (first.azimuth_deg, first.elevation_deg)
        plot_side_by_side(spectra, known_deg, folder / "spectra.png", folder / "spectra.pdf")
        images["Spectra of the first capture"] = folder / "spectra.png"
    summaries = {method: METHODS[method].summary if method in METHODS else "your own class" for method in runs}
    notes = [f"{method}: {note}" for method, run in runs.items() for note in run.notes]
    page = {"table": table, "directions": directions, "notes": notes, "files": [one.name for one in inputs]}
    write_page(folder, "comparison.html", images, summaries, axes=[], counted="missed" in table[0], wide=True, **page)
    shown = [directions[0], *(line for line in directions[1:] if int(line[0]) < _MOST_PRINTED)]
    if "missed" in table[0]:
        return f"{aligned(table)}\nThe errors are those of the known sources that were not missed."
    return f"{aligned(shown)}\n\n{aligned(table)}"


def _firsts(inputs: Sequence[Input]) -> list[int]:
    """The number of each input's first capture, counting through all of them."""
    return np.cumsum([0, *(len(one.capture.snapshots) for one in inputs)]).tolist()


def _directions(runs: Mapping[str, Run], inputs: Sequence[Input]) -> list[list[str]]:
    lines, planar = [], False
    for place, (one, first) in enumerate(zip(inputs, _firsts(inputs), strict=False)):
        results: dict[str, Any] = {} if one.capture.azimuth_deg is None else {"known": one.capture}
        results |= {method: run.estimates[place] for method, run in runs.items() if place in run.estimates}
        for row in range(len(one.capture.snapshots)):
            for method, found in results.items():
                there = found.azimuth_deg[row].isfinite()
                angles = [() if a is None else a[row][there].tolist() for a in (found.azimuth_deg, found.elevation_deg)]
                texts = [", ".join(f"{angle:.2f}" for angle in values) or "-" for values in angles]
                lines.append([str(first + row), one.name, method, *texts])
                planar |= found.elevation_deg is not None
    lines.insert(0, ["capture", "file", "method", "azimuth (°)", "elevation (°)"])
    return lines if planar else [line[:-1] for line in lines]


def _estimates_csv(runs: Mapping[str, Run], inputs: Sequence[Input]) -> str:
    lines: list[list[Any]] = [["file", "capture", "method", *_LISTED_FIELDS, "format_version"]]
    firsts = _firsts(inputs)
    for method, run in runs.items():
        for place, found in run.estimates.items():
            columns = [getattr(found, name) for name in _LISTED_FIELDS]
            for row, source in found.azimuth_deg.isfinite().nonzero().tolist():
                values = ["" if column is None else column[row, source].item() for column in columns]
                lines.append([inputs[place].name, firsts[place] + row, method, *values, FORMAT_VERSION])
    return tables.csv_text(lines)


def _plot_azimuths(runs: Mapping[str, Run], inputs: Sequence[Input], *paths: Path) -> None:
    firsts, styles = _firsts(inputs), styles_of(runs)
    with figure((9, max(3.4, 0.2 * len(runs) + 0.8)), *paths) as drawing:
        plot = drawing.add_subplot(xlabel="Capture", ylabel="Azimuth (°)", xlim=(-0.5, firsts[-1] - 0.5))
        plot.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
        for rank, (method, run) in enumerate(runs.items()):
            shift = 0.7 * (rank + 0.5) / len(runs) - 0.35
            for place, found in run.estimates.items():
                numbers = np.indices(found.azimuth_deg.shape)[0].ravel() + firsts[place] + shift
                look = styles[method] | {"linestyle": "", "label": literal(method)}
                plot.plot(numbers, found.azimuth_deg.flatten(), **look)
        for one, first in zip(inputs, firsts, strict=False):
            if (known := one.capture.azimuth_deg) is not None:
                numbers = np.indices(known.shape)[0].ravel() + first
                plot.hlines(known.flatten(), numbers - 0.43, numbers + 0.43, "k", linewidth=0.8, label="known")
        shared_legend(drawing)


def _first_spectra(runs: Mapping[str, Run], one: Input) -> dict[str, Estimate]:
    spectra = {}
    with warnings.catch_warnings(action="ignore", category=TorchcreamWarning):
        for method in (method for method, run in runs.items() if 0 in run.estimates):
            # The first capture may be an empty one, which is refused when it is alone.
            with suppress(TorchcreamError):
                spectra[method] = runs[method].estimate(one.blind()[0], spectrum=True, **one.arguments)
    return spectra
