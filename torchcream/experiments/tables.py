"""A report's rows as text and CSV. Names and values that users chose stay plain text in each."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

Row = dict[str, Any]
HEADINGS = {
    "rmse_deg": "RMSE (°)",
    "interval": "95% interval (°)",
    "bound_deg": "bound (°)",
    "error_over_bound": "error/bound",
    "median_deg": "median (°)",
    "outlier_rate": "over 1°",
    "range_rmse_m": "range RMSE (m)",
    "range_error_over_bound": "range error/bound",
    "taken_as_far": "taken as far",
    "delay_rmse_ns": "delay RMSE (ns)",
    "delay_error_over_bound": "delay error/bound",
    "miss_rate": "missed",
    "false_sources": "false/capture",
    "count_right": "count right",
    "coupling_error": "coupling error",
    "iterations": "iterations",
    "time_ms": "time (ms)",
}
_SHARES = ("outlier_rate", "miss_rate", "count_right", "coverage", "taken_as_far")


def label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


def number(value: float, digits: int = 2) -> str:
    """To so many significant digits, or to a whole number, and without an exponent unless that saves many zeros."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    return f"{value:.{max(0, digits - 1 - exponent)}f}" if -6 <= exponent < 6 else scientific


def cells(rows: Sequence[Row], axes: Sequence[str], headings: Mapping[str, str] = HEADINGS) -> list[list[str]]:
    """The heading and then each row, rounded for reading. A column without any figure is left out."""
    keys = [key for key in headings if any(_cell(row, key) != "-" for row in rows)]
    return [[*axes, "method", *(headings[key] for key in keys)]] + [
        [*(label(row["point"][axis]) for axis in axes), row["method"], *(_cell(row, key) for key in keys)]
        for row in rows
    ]


def as_csv(rows: Sequence[Row], axes: Sequence[str], version: int) -> str:
    figures = [key for key in rows[0] if key not in ("point", "method")]
    heading = [*(f"swept_{axis}" if axis in figures else axis for axis in axes), "method", *figures, "format_version"]
    lines = [[*row["point"].values(), row["method"], *(row[key] for key in figures), version] for row in rows]
    return csv_text([heading, *lines])


def csv_text(lines: Sequence[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_inert, line) for line in lines)
    return text.getvalue()


def _cell(row: Row, key: str) -> str:
    if key == "interval":
        interval = f"{number(row['rmse_low_deg'])} to {number(row['rmse_high_deg'])}"
        return "-" if math.isnan(row["rmse_deg"]) else interval
    value = row[key]
    if isinstance(value, int | str):
        return str(value)
    if key in _SHARES and not math.isnan(value):
        return f"{value:.1%}"
    return number(value, 3 if key == "error_over_bound" else 2)


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value
