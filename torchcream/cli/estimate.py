"""`torchcream estimate`."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchcream._files import refuse_overwriting
from torchcream._text import counted
from torchcream.api.estimate import estimate
from torchcream.api.separate import source_filters
from torchcream.cli import output
from torchcream.cli.entries import Entry, entries_of, skipped_entry
from torchcream.cli.inputs import about, file_options, list_inputs, pattern_of
from torchcream.cli.main import print_error
from torchcream.cli.signals import check_signals, write_signals
from torchcream.cli.tracks import Tracker
from torchcream.errors import CaptureWarning, FileError, TorchcreamError, TorchcreamWarning, warn
from torchcream.estimators.result import explanations_of
from torchcream.io.calibrations import load_calibration
from torchcream.io.captures import load_recordings, read_parts
from torchcream.io.options import FileOptions
from torchcream.io.parts import Part
from torchcream.io.touchstone import is_touchstone, load_touchstone
from torchcream.model.array import ArrayModel
from torchcream.model.capture import Capture

_MOST_PLOTTED = 6
# More capture numbers than this would bury a warning.
_MOST_LISTED = 8


@dataclass
class _Findings:
    """What one input gave, and a sample of its captures, each with its title and the arguments of `estimate`."""

    entries: list[Entry] = field(default_factory=list)
    known_counts: list[int] = field(default_factory=list)
    has_clock: bool = True
    array_rank: int = 3
    sample: list[tuple[str, Capture, dict[str, Any]]] = field(default_factory=list)


class _Rows:
    """Prints the table or the CSV, a few captures at a time."""

    def __init__(self, options: Namespace, several_files: bool) -> None:
        self.table = output.Table(bool(options.calibration), several_files)
        self._is_csv, self._is_first = options.csv, True

    def print(self, entries: Sequence[Entry], has_clock: bool) -> None:
        lines = [output.as_csv(entries, self._is_first)] if self._is_csv else self.table.lines(entries, has_clock)
        self._is_first = False
        with tqdm.external_write_mode():
            print("\n".join(lines), flush=True)


def run(options: Namespace) -> None:
    reading, inputs = replace(file_options(options), condensed=True), list_inputs(options.words, options)
    if options.signals:
        check_signals(Path(options.signals), inputs, [options.noise, options.calibration])
    rows = _Rows(options, several_files=len(inputs) > 1)
    show = rows.print if options.window_s is not None and not options.json else None
    found: list[_Findings] = []
    for name, files in inputs:
        # The inputs share the panels of the plot.
        panels = max(1, _MOST_PLOTTED // len(inputs)) if options.plot and len(found) < _MOST_PLOTTED else 0
        try:
            found.append(_estimate_input(name, files, reading, options, panels, show))
        except TorchcreamError as error:
            if len(inputs) == 1:
                raise
            print_error(about(name, str(error)))
        else:
            _warn_again(name, found[-1].entries, named=len(inputs) > 1)
    if found:
        _print(found, options, rows)
    # The angles come first, so that they are not lost if a file fails.
    if found and options.signals:
        write_signals(Path(options.signals), inputs[0][1], reading, found[0].entries)
    if found and options.plot:
        refuse_overwriting(options.plot, [file for _, files in inputs for file in files])
        _plot(found, options)
    if len(found) < len(inputs):
        raise FileError(f"{len(inputs) - len(found)} of {counted(len(inputs), 'file')} could not be used")


def _estimate_input(
    name: Path,
    files: list[Path],
    reading: FileOptions,
    options: Namespace,
    panels: int,
    show: Callable[[Sequence[Entry], bool], None] | None,
) -> _Findings:
    """`show` is given the entries as they finish."""
    findings, tracker = _Findings(), Tracker(options.window_s or 1)
    arguments: dict[str, dict[str, Any]] = {}
    with _collected() as of_file:
        for part in read_parts(files, reading):
            if part.recording not in arguments:
                arguments[part.recording] = _arguments(part, reading, options)
            model = _model(part.capture, arguments[part.recording])
            for index, entry in enumerate(_estimate_part(part, arguments[part.recording], options)):
                place = {"file": str(name), "recording": part.recording or None, "capture": len(findings.entries)}
                time_s = None if part.times_s is None else part.times_s[index]
                entry["warnings"] = list(dict.fromkeys([*map(str, of_file), *entry["warnings"]]))
                findings.entries.append(place | {"time_s": time_s} | entry | {"method": options.method})
                if time_s is not None:
                    beamwidth = float(model.layout.beamwidths.min())
                    findings.entries[-1]["track"] = tracker.numbers(findings.entries[-1], beamwidth)
            if show is not None:
                show(findings.entries[-part.count :], part.has_clock)
            known = part.capture.azimuth_deg
            findings.known_counts += [0 if known is None else known.shape[-1]] * part.count
            findings.has_clock = part.has_clock
            findings.array_rank = model.chart().rank
            for index in part.usable[: panels - len(findings.sample)]:
                title = f"{name.name}, capture {len(findings.entries) - part.count + index}: {options.method}"
                findings.sample.append((title, part.batch([index])[0], arguments[part.recording]))
    return findings


def _estimate_part(part: Part, arguments: dict[str, Any], options: Namespace) -> list[Entry]:
    """An entry for each capture, with the doubts that concern it."""
    skipped: Entry = {"skipped": True} | ({"explanations": []} if options.explain else {})
    entries = {
        index: skipped_entry(part.capture) | skipped | {"warnings": [f"the capture {reason}, and is skipped"]}
        for index, reason in part.unusable.items()
    }
    if usable := part.usable:
        capture = part.batch()
        with _collected() as doubts:
            result = estimate(capture, **arguments).to("cpu")
        filters = source_filters(capture, result).numpy(force=True).astype("c8") if options.signals else None
        for row, entry in enumerate(entries_of(result, capture, options.json, _model(capture, arguments))):
            entry |= {"explanations": explanations_of(result[row])} if options.explain else {}
            entry |= {} if filters is None else {"_filters": filters[row, :, : entry["sources"]]}
            entries[usable[row]] = entry | {"skipped": False, "warnings": []}
        if options.explain and not any(entries[index]["explanations"] for index in usable):
            warn("there is nothing to explain: only joint compares explanations, with --coupling auto or physical")
        for doubt in doubts:
            rows, text = (doubt.captures, doubt.doubt) if isinstance(doubt, CaptureWarning) else (None, str(doubt))
            for row in range(len(usable)) if rows is None else rows:
                entries[usable[row]]["warnings"].append(text)
    return [entries[index] for index in range(part.count)]


def _model(capture: Capture, arguments: dict[str, Any]) -> ArrayModel:
    return capture.model(arguments.get("calibration"), pattern=arguments.get("pattern"))


def _arguments(part: Part, reading: FileOptions, options: Namespace) -> dict[str, Any]:
    """The arguments of `estimate` whose flags were given."""
    calibration = options.calibration
    if calibration is not None and is_touchstone(calibration):
        calibration = load_touchstone(calibration, part.capture.positions_m, options.load_ohm)
    elif calibration is not None:
        calibration = load_calibration(calibration)
    arguments = {
        "sources": options.sources,
        "method": options.method,
        # Each method has its own default, which is what auto asks for.
        "coupling": None if options.coupling == "auto" else options.coupling,
        "calibration": calibration,
        "device": options.device,
        "precision": options.precision,
        "band": options.coefficients,
        "checkpoint": options.checkpoint,
        "field_of_view_deg": options.field_of_view and tuple(options.field_of_view),
        "elevation_deg": options.elevation and tuple(options.elevation),
        "pattern": pattern_of(options),
        "near_field": options.near_field,
        "channel_response": options.channel_response or None,
        "noise": None if options.noise is None else _noise(part, reading, options),
    }
    return {name: value for name, value in arguments.items() if value is not None}


def _noise(part: Part, reading: FileOptions, options: Namespace) -> Capture:
    """The whole of the noise file, with the part's channels and subcarriers."""
    whole: dict[str, Any] = dict.fromkeys(("start_s", "duration_s", "window_s", "hop_s", "recording"))
    # Snapshots of noise that are taken in turn share nothing that a delay would change.
    whole["switching_s"] = reading.switching_s if part.transform else None
    inputs = list_inputs([options.noise], options)
    captures = load_recordings(inputs[0][1], replace(part.with_same_subcarriers(reading), **whole))
    if len(inputs) > 1 or (len(captures) > 1 and part.recording not in captures):
        raise FileError(f"--noise takes one recording, and {options.noise} holds several")
    return captures.get(part.recording) or next(iter(captures.values()))


@contextmanager
def _collected() -> Iterator[list[Warning]]:
    """Hold back our own warnings. They come out after all if the block fails, because they may say why."""
    ours: list[Warning] = []
    show = warnings.showwarning

    def sort(message: Any, *place: Any, **more: Any) -> None:
        if isinstance(message, TorchcreamWarning):
            ours.append(message)
        else:
            show(message, *place, **more)

    try:
        with warnings.catch_warnings(action="always", category=TorchcreamWarning):
            warnings.showwarning = sort
            yield ours
    except TorchcreamError:
        for text in dict.fromkeys(map(str, ours)):
            warn(text)
        raise


def _warn_again(name: Path, entries: Sequence[Entry], named: bool) -> None:
    """Each doubt once on standard error, with its captures numbered as in the file."""
    numbers: dict[str, list[int]] = {}
    for entry in entries:
        for text in entry["warnings"]:
            numbers.setdefault(text, []).append(entry["capture"])
    for text, own in numbers.items():
        if len(own) < len(entries):
            more = f" and {len(own) - _MOST_LISTED} more" if len(own) > _MOST_LISTED else ""
            text = (
                f"{'captures' if len(own) > 1 else 'capture'} {', '.join(map(str, own[:_MOST_LISTED]))}{more}: {text}"
            )
        warn(about(name, text) if named else text)


def _print(found: Sequence[_Findings], options: Namespace, rows: _Rows) -> None:
    entries = [entry for findings in found for entry in findings.entries]
    if options.json:
        print(output.as_json(entries), flush=True)
    elif options.window_s is None:
        rows.print(entries, has_clock=True)
    if options.json or options.csv:
        return
    lines = rows.table.footnotes() + rows.table.explanations(entries)
    lines += output.scores(entries, [count for findings in found for count in findings.known_counts])
    lines += output.grating_lobes(entries)
    for rank, shape in ((1, "line"), (2, "planar")):
        if any(findings.array_rank == rank for findings in found):
            lines.append(f"A {shape} array cannot tell a source from its mirror image behind the array.")
    print(*lines, sep="\n", end="\n" if lines else "", flush=True)


def _plot(found: Sequence[_Findings], options: Namespace) -> None:
    from torchcream.experiments.spectra import plot_spectra
    from torchcream.experiments.style import check_figure_path
    from torchcream.experiments.track_plot import plot_tracks

    check_figure_path(options.plot)
    if options.window_s is not None:
        tracks: dict[str, list[Entry]] = {}
        for entry in (entry for findings in found for entry in findings.entries):
            tracks.setdefault(f"{Path(entry['file']).name} {entry['recording'] or ''}".strip(), []).append(entry)
        unit = "Time (s)" if all(findings.has_clock for findings in found) else "Snapshot"
        plot_tracks(dict(list(tracks.items())[:_MOST_PLOTTED]), options.method, unit, options.plot)
    elif sample := [one for findings in found for one in findings.sample]:
        with warnings.catch_warnings(action="ignore"):
            panels = [
                (title, estimate(capture, spectrum=True, **arguments), capture) for title, capture, arguments in sample
            ]
            plot_spectra(panels, options.method, options.plot)
