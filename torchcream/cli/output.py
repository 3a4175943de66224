"""An estimate of a batch of captures, as a table and as JSON."""

import json
import math
from typing import Any

import torch
from torch import Tensor

from torchcream._text import aligned
from torchcream.estimators.result import Estimate
from torchcream.model.ambiguity import ambiguities
from torchcream.model.capture import Capture
from torchcream.performance.metrics import match_sources, wrap_deg

FORMAT_VERSION = 1
_PER_SOURCE = ("azimuth_deg", "azimuth_std_deg", "elevation_deg", "elevation_std_deg")
_PER_CAPTURE = ("sources", "band", "iterations", "converged", "resolved", "misfit", "mismatch")


def as_json(result: Estimate, capture: Capture, method: str) -> str:
    entries = []
    for index, entry in enumerate(_entries(result, capture)):
        one, count = result[index], entry["sources"]
        entry["beam_split"] = _listed(one.beam_split[:, :count])
        if one.impedance is None:
            entry["coupling"] = _listed(torch.view_as_real(one.coupling[:, :count, : entry["band"]]))
        else:
            entry["impedance"] = _listed(torch.view_as_real(one.impedance))
        entries.append(entry | {"method": method, "format_version": FORMAT_VERSION})
    return json.dumps({"captures": entries}, allow_nan=False)


def as_table(result: Estimate, capture: Capture) -> str:
    entries = _entries(result, capture)
    headings = {"azimuth_deg": "azimuth (°)", "azimuth_std_deg": "± (°)", "elevation_deg": "elevation (°)"}
    headings |= {"elevation_std_deg": "± (°)", "azimuth_error_deg": "error (°)"}
    shown = [
        key for key in headings if key == "azimuth_deg" or any(v is not None for e in entries for v in e.get(key, ()))
    ]
    rows = [["capture", "source", *(headings[key] for key in shown), "band", "misfit", "notes"]]
    for index, entry in enumerate(entries):
        doubts = {
            "unresolved": not entry["resolved"],
            "not converged": not entry["converged"],
            "poor fit": entry["mismatch"],
        }
        about = [
            str(entry["band"]),
            _number(entry["misfit"], ".3g"),
            ", ".join(note for note, on in doubts.items() if on),
        ]
        if entry["sources"] == 0:
            rows.append([str(index), "none", *["-"] * len(shown), "-", "-", ""])
        for source in range(entry["sources"]):
            values = [entry[key][source] if key in entry else None for key in shown]
            cells = [
                _number(value, ".2g" if "std" in key or "error" in key else ".5f")
                for key, value in zip(shown, values, strict=True)
            ]
            rows.append([str(index), str(source), *cells, *(about if source == 0 else [""] * 3)])
    return "\n".join([aligned(rows), *_remarks(entries, capture)])


def _entries(result: Estimate, capture: Capture) -> list[dict[str, Any]]:
    others = ambiguities(capture.model(), result.azimuth_deg, result.elevation_deg)
    entries = []
    for index, count in enumerate(result.sources.tolist()):
        one = result[index]
        entry = {key: _listed(getattr(one, key)[:count]) for key in _PER_SOURCE if getattr(one, key) is not None}
        entry |= {key: _listed(getattr(one, key)) for key in _PER_CAPTURE}
        entry["mirror_deg"] = [None if None in pair else pair for pair in _listed(others["mirror_deg"][index, :count])]
        entry["grating_deg"] = [
            [pair for pair in lobes if None not in pair] for lobes in _listed(others["grating_deg"][index, :count])
        ]
        if capture.azimuth_deg is not None and capture.azimuth_deg.shape[-1] == count > 0:
            known = capture.azimuth_deg[index], None if capture.elevation_deg is None else capture.elevation_deg[index]
            elevation_deg = None if one.elevation_deg is None else one.elevation_deg[:count]
            order = match_sources(known[0], one.azimuth_deg[:count], known[1], elevation_deg)
            entry["azimuth_error_deg"] = _listed(wrap_deg(one.azimuth_deg[:count] - known[0][order]))
        entries.append(entry)
    return entries


def _remarks(entries: list[dict[str, Any]], capture: Capture) -> list[str]:
    remarks = []
    errors = [error for entry in entries for error in entry.get("azimuth_error_deg", ()) if error is not None]
    if errors:
        rmse_deg = math.hypot(*errors) / len(errors) ** 0.5
        remarks.append(f"RMSE against the file's known azimuths: {rmse_deg:.3g}°")
    for index, entry in enumerate(entries):
        for source, lobes in enumerate(entry["grating_deg"]):
            if lobes:
                listed = "; ".join(
                    f"{az:.2f}°" + f" at elevation {el:.2f}°" * ("elevation_deg" in entry) for az, el in lobes[:6]
                )
                remarks.append(f"Capture {index}, source {source} could be a grating lobe of azimuth {listed}")
    rank = capture.model().layout.rank
    if rank < 3:
        remarks.append(
            f"A {'line' if rank == 1 else 'planar'} array cannot tell a source from its mirror image behind the array."
        )
    return remarks


def _listed(values: Tensor) -> Any:
    """Nested lists, with None for what JSON cannot hold."""
    array = values.numpy(force=True)
    cells = array.astype(object)
    cells[~values.isfinite().numpy(force=True)] = None
    return cells.tolist()


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
