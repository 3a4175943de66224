"""The entries of `estimate` as JSON, as CSV, and as a table for people."""

import csv
import io
import json
import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

from tqdm import tqdm

from torchcream._text import counted, printable, runs_text, spreadsheet_safe
from torchcream.cli.entries import PER_SOURCE, Entry
from torchcream.estimators.display import band_cells, path_cells

FORMAT_VERSION = 1
"""Keys are only ever added, so a reader of version 1 keeps working."""
_ERRORS = ("azimuth_error_deg", "elevation_error_deg")
# Later columns come last, so that a reader may count them.
_LATER_COLUMNS = (*PER_SOURCE[PER_SOURCE.index("frequency_hz") :], "presence", "track")
_CSV_COLUMNS = (
    *("file", "recording", "capture", "time_s", "sources", "source"),
    *(key for key in PER_SOURCE if key not in _LATER_COLUMNS),
    *_ERRORS,
    *("model", "misfit", "method", "warnings", "format_version"),
    *_LATER_COLUMNS,
    "explanations",
)
# The heading and number format of each column that has a value for each source.
_SOURCE_COLUMNS = {
    "track": ("track", ""),
    "azimuth_deg": ("azimuth (°)", ".5f"),
    "azimuth_std_deg": ("± (°)", ".2g"),
    "elevation_deg": ("elevation (°)", ".5f"),
    "elevation_std_deg": ("± (°)", ".2g"),
    "range_m": ("range (m)", ".4g"),
    "range_std_m": ("± (m)", ".2g"),
    "azimuth_error_deg": ("error (°)", ".2g"),
    "elevation_error_deg": ("el. error (°)", ".2g"),
    **{key: (key, "") for key in ("frequency", "bandwidth", "subcarriers", "delay", "drift (°)")},
    "power_db": ("power (dB)", ".1f"),
    "reliable": ("reliable", ""),
}
_MOST_LOBES = 6


def _as_csv(entries: Sequence[Entry], header: bool) -> str:
    """A row for each source, and one for each capture that has none."""

    def cell(value: Any) -> Any:
        if isinstance(value, list):
            value = " | ".join(value)
        if isinstance(value, bool):
            return "true" if value else "false"
        return spreadsheet_safe(value) if isinstance(value, str) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_CSV_COLUMNS] if header else [])
    for entry in entries:
        for source in range(entry["sources"]) or (None,):
            row = entry | {"source": source, "format_version": FORMAT_VERSION}
            row |= {key: _value(entry, key, source) for key in (*PER_SOURCE, *_ERRORS, *_LATER_COLUMNS)}
            row["presence"] = runs_text(row["presence"] or [])
            row["explanations"] = [" ".join(_explained(one, "ideal")) for one in entry.get("explanations", ())]
            writer.writerow([cell(row.get(column)) for column in _CSV_COLUMNS])
    return text.getvalue().removesuffix("\n")


class Printer:
    """Prints rows a few captures at a time, and at the end whatever needs all of them."""

    def __init__(self, options: Namespace, several_files: bool) -> None:
        self._options, self._is_first = options, True
        self._plain = "calibrated" if options.calibration else "ideal"
        self._used = {"capture", "source", "azimuth_deg", "model"} | ({"file"} if several_files else set())
        self._widths: dict[str, int] = {}
        self._notes: dict[str, int] = {}

    def rows(self, entries: Sequence[Entry]) -> None:
        if not self._options.json:
            _print([_as_csv(entries, self._is_first)] if self._options.csv else self._table(entries))
            self._is_first = False

    def finish(self, entries: Sequence[Entry]) -> None:
        if self._options.json:
            public = [{key: value for key, value in entry.items() if not key.startswith("_")} for entry in entries]
            document = {"captures": [entry | {"format_version": FORMAT_VERSION} for entry in public]}
            _print([json.dumps(document, allow_nan=False)])
        elif not self._options.csv:
            footnotes = [printable(f"[{number}] {text}") for text, number in self._notes.items()]
            _print(footnotes + self._explanations(entries) + _scores(entries) + _ambiguities(entries))

    def _table(self, entries: Sequence[Entry]) -> list[str]:
        """The columns that hold anything. The headings come again when the columns change."""
        headings = {"file": "file", "recording": "recording", "capture": "capture"}
        headings |= {"time_s": "time (s)" if entries[0]["_has_clock"] else "snapshot", "source": "source"}
        headings |= {key: heading for key, (heading, _) in _SOURCE_COLUMNS.items()}
        headings |= {key: key for key in ("model", "misfit", "warnings")}
        rows = [row for entry in entries for row in self._cells(entry)]
        self._used |= {key for row in rows for key, cell in row.items() if cell not in ("", "-") and key != "file"}
        widths = {
            key: max(self._widths.get(key, 0), *(len(row[key]) for row in (headings, *rows)))
            for key in headings
            if key in self._used
        }
        rows, self._widths = rows if widths == self._widths else [headings, *rows], widths
        return ["  ".join(row[key].rjust(width) for key, width in widths.items()).rstrip() for row in rows]

    def _explanations(self, entries: Sequence[Entry]) -> list[str]:
        """What was tried for each capture, best first."""
        lines = []
        for entry, place in zip(entries, _places(entries), strict=True):
            if tried := [_explained(one, self._plain) for one in entry.get("explanations", ())]:
                lines.append(f"{place}, explanations by their probability:")
                lines += [printable(f"{share:>10}  {sources:<11} {model}".rstrip()) for share, sources, model in tried]
        return lines

    def _cells(self, entry: Entry) -> Iterator[dict[str, str]]:
        numbers = [self._notes.setdefault(text, len(self._notes) + 1) for text in entry["warnings"]]
        place = {key: printable(_cell(entry[key], "")).replace("\n", " ") for key in ("file", "recording", "capture")}
        place["time_s"] = _cell(entry["time_s"], ".6g")
        about = {
            "model": "+".join(entry["model"]) or (self._plain if entry["sources"] else "-"),
            "misfit": _cell(entry["misfit"], ".3g"),
            "warnings": " ".join(f"[{number}]" for number in numbers),
        }
        for source in range(entry["sources"]) or (None,):
            cells = {key: _cell(_value(entry, key, source), style) for key, (_, style) in _SOURCE_COLUMNS.items()}
            if source is not None and entry["_are_apart"]:
                cells |= band_cells(*(entry[key][source] for key in ("frequency_hz", "bandwidth_hz", "presence")))
            if source is not None:
                cells |= path_cells(*(entry[key][source] for key in ("delay_s", "delay_std_s", "drift_deg")))
            cells["source"] = str(source) if source is not None else "skipped" if entry["skipped"] else "none"
            yield place | cells | (dict.fromkeys(about, "") if source else about)


def _print(lines: Sequence[str]) -> None:
    with tqdm.external_write_mode():
        print(*lines, sep="\n", end="\n" if lines else "", flush=True)


def _scores(entries: Sequence[Entry]) -> list[str]:
    """The RMSE against known directions, with what it leaves out."""
    labelled = [(entry, entry["_known"]) for entry in entries if entry["_known"]]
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


def _ambiguities(entries: Sequence[Entry]) -> list[str]:
    remarks = []
    for entry, place in zip(entries, _places(entries), strict=True):
        direction = "{:.2f}° at elevation {:.2f}°" if "elevation_deg" in entry else "{:.2f}°"
        for source, lobes in enumerate(entry["grating_deg"]):
            if lobes:
                listed = "; ".join(direction.format(*lobe) for lobe in lobes[:_MOST_LOBES])
                remarks.append(f"{place}, source {source} could be a grating lobe of azimuth {listed}")
    for rank, shape in ((1, "line"), (2, "planar")):
        if any(entry["_array_rank"] == rank for entry in entries):
            remarks.append(f"A {shape} array cannot tell a source from its mirror image behind the array.")
    return remarks


def _explained(explanation: Entry, plain: str) -> tuple[str, str, str]:
    model = "+".join(explanation["model"]) or plain * bool(explanation["sources"])
    return f"{explanation['probability']:.3g}", counted(explanation["sources"], "source"), model


def _places(entries: Sequence[Entry]) -> list[str]:
    """Each capture's name, with its file if there are several."""
    several_files = len({entry["file"] for entry in entries}) > 1
    return [f"Capture {entry['capture']}" + f" of {printable(entry['file'])}" * several_files for entry in entries]


def _value(entry: Entry, key: str, source: int | None) -> Any:
    """One source's value, or None. A method without error bars makes no claim of reliability."""
    if source is None or key not in entry or (key == "reliable" and entry["azimuth_std_deg"][source] is None):
        return None
    return entry[key][source]


def _cell(value: Any, style: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else format(value, style)
