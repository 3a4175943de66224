"""What `estimate` reports of each capture, as plain values under the JSON's keys."""

from typing import Any

import torch
from torch import Tensor

from torchcream.estimators.display import are_apart_in_band, subcarriers_of
from torchcream.estimators.result import Estimate
from torchcream.model.ambiguity import ambiguities
from torchcream.model.array import ArrayModel
from torchcream.model.capture import Capture
from torchcream.performance.metrics import match_sources, wrap_deg

Entry = dict[str, Any]
"""Keys that start with an underscore are for the command's own use, and are not printed.

Among them, `_known` counts the known sources, `_array_rank` is 1 for a line and 2 for a plane, and `_has_clock` is
false where times count snapshots.
"""
PER_SOURCE = (
    "azimuth_deg",
    "azimuth_std_deg",
    "elevation_deg",
    "elevation_std_deg",
    "reliable",
    "power_db",
    "range_m",
    "range_std_m",
    "frequency_hz",
    "bandwidth_hz",
    "delay_s",
    "delay_std_s",
    "drift_deg",
)
_PER_CAPTURE = ("sources", "band", "iterations", "converged", "resolved", "misfit", "mismatch")


def entries_of(result: Estimate, capture: Capture, coefficients: bool, model: ArrayModel) -> list[Entry]:
    """An entry for each capture of a (B,) batch; with `coefficients`, also what was fitted at each subcarrier."""
    others = ambiguities(model, result.azimuth_deg, result.elevation_deg)
    entries = []
    for index, count in enumerate(result.sources.tolist()):
        one = result[index]
        entry = {key: _listed(getattr(one, key)[:count]) for key in PER_SOURCE if getattr(one, key) is not None}
        entry |= {key: _listed(getattr(one, key)) for key in _PER_CAPTURE} | {"model": list(one.model)}
        entry["mirror_deg"] = [None if None in pair else pair for pair in _listed(others["mirror_deg"][index, :count])]
        entry["grating_deg"] = [
            [pair for pair in lobes if None not in pair] for lobes in _listed(others["grating_deg"][index, :count])
        ]
        entry |= {"presence": subcarriers_of(one)[:count], "_are_apart": are_apart_in_band(one)}
        if coefficients:
            entry["beam_split"] = _listed(one.beam_split[:, :count])
            entry["coupling"] = _listed(torch.view_as_real(one.coupling[:, :count, : entry["band"]]))
            if one.impedance is not None:
                entry["impedance"] = _listed(torch.view_as_real(one.impedance))
        entries.append(entry | _errors(one, capture, index))
    return entries


def skipped_entry(capture: Capture) -> Entry:
    """The entry of a capture that could not be used. It has every key that the others have."""
    has_elevation = capture.model().layout.chart(capture.snapshots.device).has_elevation
    entry: Entry = {key: [] for key in PER_SOURCE if has_elevation or not key.startswith("elevation")}
    entry |= {key: [] for key in ("model", "mirror_deg", "grating_deg", "presence")}
    entry |= {key: [[] for _ in capture.frequencies_hz] for key in ("beam_split", "coupling")}
    flags = dict.fromkeys(("converged", "resolved", "mismatch"), False)
    return entry | flags | {"sources": 0, "band": 1, "iterations": 0, "misfit": None}


def _errors(one: Estimate, capture: Capture, index: int) -> Entry:
    """Estimates less the known directions, where there are as many of each."""
    count = int(one.sources)
    if capture.azimuth_deg is None or capture.azimuth_deg.shape[-1] != count or count == 0:
        return {}
    known_azimuth, azimuth = capture.azimuth_deg[index], one.azimuth_deg[:count]
    known_elevation = None if capture.elevation_deg is None else capture.elevation_deg[index]
    elevation = None if one.elevation_deg is None else one.elevation_deg[:count]
    order = match_sources(known_azimuth, azimuth, known_elevation, elevation)
    errors = {"azimuth_error_deg": _listed(wrap_deg(azimuth - known_azimuth[order]))}
    if elevation is not None and known_elevation is not None:
        errors["elevation_error_deg"] = _listed(elevation - known_elevation[order])
    return errors


def _listed(values: Tensor) -> Any:
    """Nested lists, with None for what JSON cannot hold."""
    array = values.numpy(force=True)
    cells = array.astype(object)
    cells[~values.isfinite().numpy(force=True)] = None
    return cells.tolist()
