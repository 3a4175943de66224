"""A report's rows as text, CSV and LaTeX. Names and values that users chose stay plain text in each."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any

from torchcream._text import aligned

Row = dict[str, Any]
HEADINGS = {
    "rmse_deg": "RMSE (°)",
    "interval": "95% interval (°)",
    "bound_deg": "bound (°)",
    "error_over_bound": "error/bound",
    "median_deg": "median (°)",
    "outlier_rate": "over 1°",
    "coupling_error": "coupling error",
    "iterations": "iterations",
    "time_ms": "time (ms)",
}
_LATEX: dict[str, Any] = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "°": r"\textdegree{}",
    "\n": " ",
}


def label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


def cells(rows: Sequence[Row], axes: Sequence[str]) -> list[list[str]]:
    """The heading and then each row, rounded for reading."""
    return [[*axes, "method", *HEADINGS.values()]] + [
        [*(label(row["point"][axis]) for axis in axes), row["method"], *(_cell(row, key) for key in HEADINGS)]
        for row in rows
    ]


def as_text(rows: Sequence[Row], axes: Sequence[str]) -> str:
    return aligned(cells(rows, axes))


def as_latex(rows: Sequence[Row], axes: Sequence[str]) -> str:
    heading, *body = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in line) + r" \\" for line in cells(rows, axes)
    )
    columns = "l" * (len(axes) + 1) + "r" * len(HEADINGS)
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    )


def as_csv(rows: Sequence[Row], axes: Sequence[str], version: int) -> str:
    figures = [key for key in rows[0] if key not in ("point", "method")]
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(
        map(_inert, [*(f"swept_{a}" if a in figures else a for a in axes), "method", *figures, "format_version"])
    )
    for row in rows:
        values = [*(row["point"][axis] for axis in axes), row["method"], *(row[key] for key in figures), version]
        writer.writerow(map(_inert, values))
    return text.getvalue()


def _cell(row: Row, key: str) -> str:
    if key == "interval":
        return f"{row['rmse_low_deg']:.2e} to {row['rmse_high_deg']:.2e}"
    value = row[key]
    if math.isnan(value):
        return "-"
    if key == "error_over_bound":
        return f"{value:.2f}" if value < 1e3 else f"{value:.1e}"
    return format(value, {"outlier_rate": ".1%", "iterations": ".1f", "time_ms": ".1f"}.get(key, ".2e"))


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value
