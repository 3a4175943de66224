"""The entries of `estimate` as JSON, as CSV, and as a table for people."""

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

from torchcream._text import aligned, counted, printable, spreadsheet_safe
from torchcream.cli.entries import PER_SOURCE, Entry

FORMAT_VERSION = 1
"""Keys are only ever added, so a reader of version 1 keeps working."""
_ERRORS = ("azimuth_error_deg", "elevation_error_deg")
_CSV_COLUMNS = (
    *("file", "recording", "capture", "time_s", "sources", "source"),
    *PER_SOURCE,
    *_ERRORS,
    *("model", "misfit", "method", "warnings", "format_version"),
)
# The heading and number format of each column that has a value for each source.
_SOURCE_COLUMNS = {
    "azimuth_deg": ("azimuth (°)", ".5f"),
    "azimuth_std_deg": ("± (°)", ".2g"),
    "elevation_deg": ("elevation (°)", ".5f"),
    "elevation_std_deg": ("± (°)", ".2g"),
    "range_m": ("range (m)", ".4g"),
    "range_std_m": ("± (m)", ".2g"),
    "azimuth_error_deg": ("error (°)", ".2g"),
    "elevation_error_deg": ("el. error (°)", ".2g"),
    "power_db": ("power (dB)", ".1f"),
    "reliable": ("reliable", ""),
}
_MOST_LOBES = 6


def as_json(entries: Sequence[Entry]) -> str:
    return json.dumps({"captures": [entry | {"format_version": FORMAT_VERSION} for entry in entries]}, allow_nan=False)


def as_csv(entries: Sequence[Entry]) -> str:
    """A row for each source, and one for each capture that has none."""

    def cell(value: Any) -> Any:
        if isinstance(value, list):
            value = " | ".join(value)
        if isinstance(value, bool):
            return "true" if value else "false"
        return spreadsheet_safe(value) if isinstance(value, str) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_CSV_COLUMNS)
    for entry in entries:
        for source in range(entry["sources"]) or (None,):
            row = entry | {"source": source, "format_version": FORMAT_VERSION}
            row |= {key: _value(entry, key, source) for key in (*PER_SOURCE, *_ERRORS)}
            writer.writerow([cell(row.get(column)) for column in _CSV_COLUMNS])
    return text.getvalue().removesuffix("\n")


def as_table(entries: Sequence[Entry], has_clock: bool, calibrated: bool) -> str:
    """The columns that hold anything, and under them the warnings that the last column refers to."""
    notes = list(dict.fromkeys(text for entry in entries for text in entry["warnings"]))
    shown = [
        key
        for key in _SOURCE_COLUMNS
        if key == "azimuth_deg"
        or any(_value(entry, key, source) is not None for entry in entries for source in range(entry["sources"]))
    ]
    before = {"file": "file"} if _several_files(entries) else {}
    before |= {"recording": "recording"} if any(entry["recording"] for entry in entries) else {}
    before |= {"capture": "capture"}
    if any(entry["time_s"] is not None for entry in entries):
        before["time_s"] = "time (s)" if has_clock else "snapshot"
    after = ["model"] + (["misfit"] if any(entry["misfit"] is not None for entry in entries) else [])
    after += ["warnings"] if notes else []
    plain = "calibrated" if calibrated else "ideal"
    rows = [[*before.values(), "source", *(_SOURCE_COLUMNS[key][0] for key in shown), *after]]
    for entry in entries:
        place = [_cell(entry[key], ".6g" if key == "time_s" else "") for key in before]
        about = {
            "model": "+".join(entry["model"]) or (plain if entry["sources"] else "-"),
            "misfit": _cell(entry["misfit"], ".3g"),
            "warnings": " ".join(f"[{notes.index(text) + 1}]" for text in entry["warnings"]),
        }
        if entry["sources"] == 0:
            nothing = "skipped" if entry["skipped"] else "none"
            rows.append([*place, nothing, *["-"] * len(shown), *(about[key] for key in after)])
        for source in range(entry["sources"]):
            cells = [_cell(_value(entry, key, source), _SOURCE_COLUMNS[key][1]) for key in shown]
            rows.append([*place, str(source), *cells, *(about[key] if source == 0 else "" for key in after)])
    footnotes = [printable(f"[{number}] {text}") for number, text in enumerate(notes, 1)]
    return "\n".join([aligned(rows), *footnotes])


def scores(entries: Sequence[Entry], known_counts: Sequence[int]) -> list[str]:
    """The RMSE against known directions, with what it leaves out. `known_counts` has each capture's known sources."""
    labelled = [(entry, count) for entry, count in zip(entries, known_counts, strict=True) if count]
    if not labelled:
        return []
    figures = []
    for key in _ERRORS:
        if errors := [error for entry in entries for error in entry.get(key, ()) if error is not None]:
            figures.append(f"{math.hypot(*errors) / len(errors) ** 0.5:.3g}° in {key.partition('_')[0]}")
    left_out = [count for entry, count in labelled if None in entry.get("azimuth_error_deg", [None])]
    everything = counted(len(labelled), "capture"), counted(sum(count for _, count in labelled), "known source")
    if not figures:
        return [f"No RMSE: the number of sources found differs from the known one in all of {everything[0]}."]
    line = f"RMSE against the known directions: {' and '.join(figures)}"
    if not left_out:
        return [f"{line}, over all of {everything[0]} and {everything[1]}."]
    return [
        f"{line}. It leaves out {len(left_out)} of {everything[0]} and {sum(left_out)} of {everything[1]}, "
        "where the number of sources found differs."
    ]


def grating_lobes(entries: Sequence[Entry]) -> list[str]:
    remarks, several_files = [], _several_files(entries)
    for entry in entries:
        place = f"Capture {entry['capture']}" + (f" of {printable(entry['file'])}" if several_files else "")
        direction = "{:.2f}° at elevation {:.2f}°" if "elevation_deg" in entry else "{:.2f}°"
        for source, lobes in enumerate(entry["grating_deg"]):
            if lobes:
                listed = "; ".join(direction.format(*lobe) for lobe in lobes[:_MOST_LOBES])
                remarks.append(f"{place}, source {source} could be a grating lobe of azimuth {listed}")
    return remarks


def _several_files(entries: Sequence[Entry]) -> bool:
    return len({entry["file"] for entry in entries}) > 1


def _value(entry: Entry, key: str, source: int | None) -> Any:
    """One source's value, or None. A method without error bars makes no claim of reliability."""
    if source is None or key not in entry or (key == "reliable" and entry["azimuth_std_deg"][source] is None):
        return None
    return entry[key][source]


def _cell(value: Any, style: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else format(value, style)
