"""`torchcream estimate`."""

import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchcream._files import refuse_overwriting
from torchcream._text import counted
from torchcream.api.estimate import estimate
from torchcream.api.separate import source_filters
from torchcream.cli.entries import Entry, entries_of, skipped_entry
from torchcream.cli.inputs import about, estimate_arguments, file_options, list_inputs, pattern_of, stored_calibration
from torchcream.cli.main import print_error
from torchcream.cli.output import Printer
from torchcream.cli.signals import check_signals, write_signals
from torchcream.cli.tracks import Tracker
from torchcream.errors import CaptureWarning, FileError, TorchcreamError, TorchcreamWarning, captures_text, warn
from torchcream.estimators.result import explanations_of
from torchcream.io.captures import load_recordings, read_parts
from torchcream.io.options import FileOptions
from torchcream.io.parts import Part
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration
from torchcream.model.capture import Capture

_MOST_PLOTTED = 6


def run(options: Namespace) -> None:
    stored = stored_calibration(options)
    reading, inputs = replace(file_options(options, stored), condensed=True), list_inputs(options.words, options)
    if options.signals:
        check_signals(Path(options.signals), inputs, [options.noise, options.calibration])
    printer = Printer(options, several_files=len(inputs) > 1)
    entries: list[Entry] = []
    used = 0
    for name, files in inputs:
        # The inputs share the panels of the plot.
        panels = max(1, _MOST_PLOTTED // len(inputs)) if options.plot and used < _MOST_PLOTTED else 0
        try:
            own = _estimate_input(name, files, reading, stored, options, panels, printer)
        except TorchcreamError as error:
            if len(inputs) == 1:
                raise
            print_error(about(name, str(error)))
        else:
            _warn_again(name, own, named=len(inputs) > 1)
            entries += own
            used += 1
    if entries:
        if options.window_s is None:
            printer.rows(entries)
        printer.finish(entries)
        # The angles come first, so that they are not lost if a file fails.
        if options.signals:
            write_signals(Path(options.signals), inputs[0][1], reading, entries)
        if options.plot:
            refuse_overwriting(options.plot, [file for _, files in inputs for file in files])
            _plot(entries, options)
    if used < len(inputs):
        raise FileError(f"{len(inputs) - used} of {counted(len(inputs), 'file')} could not be used")


def _estimate_input(
    name: Path,
    files: list[Path],
    reading: FileOptions,
    stored: Calibration | None,
    options: Namespace,
    panels: int,
    printer: Printer,
) -> list[Entry]:
    """Windows are printed as they finish. The first `panels` usable captures keep what a plot needs in `_panel`."""
    entries: list[Entry] = []
    tracker = Tracker(options.window_s or 1)
    by_recording: dict[str, dict[str, Any]] = {}
    with _collected() as of_file:
        for part in read_parts(files, reading):
            if part.recording not in by_recording:
                by_recording[part.recording] = _arguments(part, reading, stored, options)
            arguments, known = by_recording[part.recording], part.capture.azimuth_deg
            model = part.capture.model(arguments.get("calibration"), pattern=arguments.get("pattern"))
            hidden = {"_known": 0 if known is None else known.shape[-1], "_has_clock": part.has_clock}
            hidden["_array_rank"] = model.chart().rank
            for index, found in enumerate(_estimate_part(part, model, arguments, options)):
                place = {"file": str(name), "recording": part.recording or None, "capture": len(entries)}
                time_s = None if part.times_s is None else part.times_s[index]
                entry: Entry = place | {"time_s": time_s} | found | {"method": options.method} | hidden
                entry["warnings"] = list(dict.fromkeys([*map(str, of_file), *entry["warnings"]]))
                if time_s is not None:
                    entry["track"] = tracker.numbers(entry, float(model.layout.beamwidths.min()))
                if panels and not entry["skipped"]:
                    title = f"{name.name}, capture {len(entries)}: {options.method}"
                    # A list as the index makes a copy, so that the rest of the part can be freed.
                    entry["_panel"] = (title, part.capture[[index]][0], arguments)
                    panels -= 1
                entries.append(entry)
            if options.window_s is not None:
                printer.rows(entries[-part.count :])
    return entries


def _estimate_part(part: Part, model: ArrayModel, arguments: dict[str, Any], options: Namespace) -> list[Entry]:
    """An entry for each capture, with the doubts that concern it."""
    skipped: Entry = {"skipped": True} | ({"explanations": []} if options.explain else {})
    entries = {
        index: skipped_entry(part.capture) | skipped | {"warnings": [f"the capture {reason}, and is skipped"]}
        for index, reason in part.unusable.items()
    }
    if usable := part.usable:
        capture = part.usable_batch()
        with _collected() as doubts:
            result = estimate(capture, **arguments).to("cpu")
        filters = source_filters(capture, result).numpy(force=True).astype("c8") if options.signals else None
        for row, entry in enumerate(entries_of(result, capture, options.json, model)):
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


def _arguments(part: Part, reading: FileOptions, stored: Calibration | None, options: Namespace) -> dict[str, Any]:
    return estimate_arguments(
        options,
        stored,
        part.capture,
        method=options.method,
        # Each method has its own default, which is what auto asks for.
        coupling=None if options.coupling == "auto" else options.coupling,
        precision=options.precision,
        band=options.coefficients,
        checkpoint=options.checkpoint,
        pattern=pattern_of(options),
        near_field=options.near_field,
        channel_response=options.channel_response or None,
        noise=None if options.noise is None else _noise(part, reading, options),
    )


def _noise(part: Part, reading: FileOptions, options: Namespace) -> Capture:
    """The whole of the noise file, with the part's channels and subcarriers."""
    whole: dict[str, Any] = dict.fromkeys(("start_s", "duration_s", "window_s", "hop_s", "recording"))
    # Snapshots of noise that are taken in turn share nothing that a delay would change.
    whole["switching_s"] = reading.switching_s if part.transform else None
    if part.transform:
        # A recording of any length then gets the same subcarriers.
        frequencies_hz = part.capture.frequencies_hz
        whole |= {"frame": part.transform.frame, "band_hz": (float(frequencies_hz.min()), float(frequencies_hz.max()))}
    inputs = list_inputs([options.noise], options)
    captures = load_recordings(inputs[0][1], replace(reading, **whole))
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
            text = f"{captures_text(own)}: {text}"
        warn(about(name, text) if named else text)


def _plot(entries: Sequence[Entry], options: Namespace) -> None:
    from torchcream.experiments.source_plots import plot_tracks
    from torchcream.experiments.spectra import plot_spectra
    from torchcream.experiments.style import check_figure_path

    check_figure_path(options.plot)
    if options.window_s is not None:
        tracks: dict[str, list[Entry]] = {}
        for entry in entries:
            tracks.setdefault(f"{Path(entry['file']).name} {entry['recording'] or ''}".strip(), []).append(entry)
        unit = "Time (s)" if all(entry["_has_clock"] for entry in entries) else "Snapshot"
        plot_tracks(dict(list(tracks.items())[:_MOST_PLOTTED]), options.method, unit, options.plot)
    elif sample := [entry["_panel"] for entry in entries if "_panel" in entry]:
        with warnings.catch_warnings(action="ignore"):
            panels = [
                (title, estimate(capture, spectrum=True, **arguments), capture) for title, capture, arguments in sample
            ]
            plot_spectra(panels, options.method, options.plot)
