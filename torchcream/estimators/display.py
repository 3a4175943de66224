"""An estimate as a short table, in plain text and in HTML."""

import html
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchcream._records import map_tensors
from torchcream._text import counted, prefix_of, prefixed, printable, runs_text

if TYPE_CHECKING:
    from torchcream.estimators.result import Estimate

_MOST_ROWS = 12
_MOST_DECIMALS = 8
_COLUMNS = (
    *("capture", "azimuth (°)", "elevation (°)", "range (m)", "frequency", "bandwidth", "subcarriers"),
    *("delay", "drift (°)", "power (dB)", "reliable", "misfit", "model"),
)
# A longer list of subcarriers would not fit in a table.
_MOST_RUNS = 3


@dataclass(frozen=True)
class Display:
    """A title, a header and rows of cells, and a note on what is left out."""

    title: str
    rows: list[list[str]]
    note: str = ""

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in self.rows]
        return "\n".join(filter(None, [self.title, *(line.rstrip() for line in lines), self.note]))

    def html(self) -> str:
        lines = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(self.rows)
            for tag in ["td" if number else "th"]
        ]
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        note = f"<p>{html.escape(self.note)}</p>" if self.note else ""
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>{note}"


def display_of(estimate: "Estimate") -> Display:
    """A row for each source of the first few captures."""
    batch = estimate.sources.shape
    title = f"Estimate of {counted(batch.numel(), 'capture')}"
    title += f", in a batch of shape {tuple(batch)}" if len(batch) > 1 else ""
    if estimate.sources.is_meta or batch.numel() == 0:
        return Display(title, [])
    flat = map_tensors(estimate, lambda values: values.reshape(batch.numel(), *values.shape[len(batch) :]))
    rows: list[dict[str, str]] = []
    shown = 0
    for capture in flat[:_MOST_ROWS].detach().cpu():
        if len(rows) >= _MOST_ROWS:
            break
        rows += [({"capture": str(shown)} if batch else {}) | row for row in _rows(capture)]
        shown += 1
    header = [name for name in _COLUMNS if any(row.get(name) for row in rows)]
    left = batch.numel() - shown
    note = f"and {counted(left, 'more capture')}; index the estimate to see them" if left else ""
    return Display(title, [header, *([row.get(name, "") for name in header] for row in rows)], note)


def _rows(one: "Estimate") -> list[dict[str, str]]:
    shared = {"misfit": _number(float(one.misfit), ".3g"), "model": printable(", ".join(one.model))}
    rows, are_apart, subcarriers = [], are_apart_in_band(one), subcarriers_of(one)
    for source in one.azimuth_deg.isfinite().nonzero()[:, 0].tolist():
        row = {
            name: _with_error(float(values[source]), float(errors[source]))
            for name, values, errors in (
                ("azimuth (°)", one.azimuth_deg, one.azimuth_std_deg),
                ("elevation (°)", one.elevation_deg, one.elevation_std_deg),
                ("range (m)", one.range_m, one.range_std_m),
            )
            if values is not None and errors is not None
        }
        if are_apart and one.frequency_hz is not None and one.bandwidth_hz is not None:
            row |= band_cells(float(one.frequency_hz[source]), float(one.bandwidth_hz[source]), subcarriers[source])
        if one.delay_s is not None and one.delay_std_s is not None and one.drift_deg is not None:
            row |= path_cells(*(float(values[source]) for values in (one.delay_s, one.delay_std_s, one.drift_deg)))
        if one.power_db is not None:
            row["power (dB)"] = _number(float(one.power_db[source]), ".1f")
        if one.reliable is not None and one.azimuth_std_deg[source].isfinite():
            row["reliable"] = "yes" if one.reliable[source] else "no"
        rows.append(row | shared)
    return rows or [{"azimuth (°)": "no source"} | shared]


def are_apart_in_band(one: "Estimate") -> bool:
    """Whether a source of one capture is in under half of the band, or its centre lies outside another's band."""
    if one.presence is None or one.frequency_hz is None or one.bandwidth_hz is None:
        return False
    outside = (one.frequency_hz[:, None] - one.frequency_hz).abs() > one.bandwidth_hz / 2
    return bool((one.presence.mean(0) < 0.5).any() or (outside & (one.bandwidth_hz > 0)).any())


def subcarriers_of(one: "Estimate") -> list[list[int] | None]:
    """For each source of one capture, the subcarriers that more likely hold it than not; None if that is unknown."""
    if one.presence is None:
        return [None] * len(one.azimuth_deg)
    return [None if own.isnan().any() else (own > 0.5).nonzero()[:, 0].tolist() for own in one.presence.T]


def band_cells(frequency_hz: float | None, bandwidth_hz: float | None, subcarriers: list[int] | None) -> dict[str, str]:
    """Where a source lies. Subcarriers that share one frequency, such as range bins, go by their numbers."""
    if not (frequency_hz and bandwidth_hz and bandwidth_hz > 0):
        return {"subcarriers": runs_text(subcarriers or [], _MOST_RUNS)}
    # To a tenth of the bandwidth.
    digits = max(3, 2 + math.ceil(math.log10(frequency_hz / bandwidth_hz)))
    return {"frequency": prefixed(frequency_hz, "Hz", digits), "bandwidth": prefixed(bandwidth_hz, "Hz", 3)}


def path_cells(delay_s: float | None, delay_std_s: float | None, drift_deg: float | None) -> dict[str, str]:
    """A source's delay and its drift, if it has them."""
    cells = {"drift (°)": _number(drift_deg, "+.3g")} if drift_deg else {}
    if delay_s is None or math.isnan(delay_s):
        return cells
    scale, prefix = prefix_of(delay_s)
    delay = f"{_with_error(delay_s / scale, (delay_std_s or 0) / scale)} {prefix}s"
    return cells | {"delay": delay if delay_s else "first"}


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else ""


def _with_error(value: float, error: float) -> str:
    """Both to the error's second digit."""
    if not (math.isfinite(value) and 10**-_MOST_DECIMALS < error < math.inf):
        return _number(value, ".4f")
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
