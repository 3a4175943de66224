"""What a calibration says of an array."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import EngFormatter, MaxNLocator
from torch import Tensor

from torchcream._algebra import power
from torchcream._files import PathLike
from torchcream._text import band_text
from torchcream.experiments.style import check_figure_path, figure, literal
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration
from torchcream.model.chart import unit_vectors
from torchcream.model.view import wrap_deg

_MOST_FREQUENCIES = 33
_AZIMUTHS = 721
# A peak of the beam near the source is favoured by this share, so that a mirror image does not count as an error.
_NEAR_DEG, _NEAR_FAVOUR = 15, 0.1
_LEAST_ERROR_DEG = 1e-5
# Weaker coupling than this moves no direction, and would only stretch the colour scale.
_FLOOR_DB = -60.0
_COLOUR, _BEFORE = "#0050A0", "#C8600A"


@torch.no_grad()
def plot_calibration(
    calibration: Calibration,
    path: PathLike,
    measured_hz: tuple[float, float] | None = None,
    references_deg: Tensor | None = None,
) -> None:
    """Draw the error over direction without and with a calibration, and whichever parts of it were fitted.

    `measured_hz` and `references_deg` are those of what `calibrate` returns.
    """
    check_figure_path(path)
    calibration = copy.deepcopy(calibration).cpu()
    # The ideal array has the same pattern, so the drawing is of what was fitted on top of that.
    calibration.pattern, calibration.needs_pattern = None, False
    measured_hz = measured_hz or calibration.band_hz
    references = np.zeros((0, 4)) if references_deg is None else references_deg.numpy(force=True)
    model = _model(calibration, measured_hz)
    is_round = model.layout.rank > 1 and abs(model.layout.frame[2, 0]) < 0.5
    reach_deg = 180 if is_round or (abs(wrap_deg(torch.tensor(references[:, 0]))) > 90).any() else 90
    azimuth_deg = torch.linspace(-reach_deg, reach_deg, _AZIMUTHS, dtype=torch.float64)
    angles_deg = (azimuth_deg, 0 * azimuth_deg + (sum(model.table.elevation_deg) / 2 if model.table else 0))
    ratios = (model.response(*angles_deg) / model.steering(*angles_deg)).numpy()
    covered = (model.view.uncovered(unit_vectors(*angles_deg)) < 1e-6).numpy()

    panels: list[Callable[[Axes], None]] = [partial(_draw_errors, model, angles_deg, covered, references)]
    if len(references) and np.ptp(references[:, 1]) > 0:
        panels.append(partial(_draw_references, references))
    if calibration.band_hz[1] > calibration.band_hz[0]:
        panels.append(partial(_draw_band, _model(calibration, calibration.band_hz), angles_deg, covered, measured_hz))
    if (coupling := _coupling(model, calibration)) is not None:
        panels.append(partial(_draw_coupling, coupling))
    if calibration.position_offsets_m is not None:
        panels.append(partial(_draw_offsets, calibration.position_offsets_m.numpy()))
    count = 2 + len(panels)
    columns = 2 if count == 4 else 3
    rows = -(-count // columns)
    with figure((4.4 * columns, 0.4 + 3.3 * rows), path) as drawing:
        first, second, *others = (drawing.add_subplot(rows, columns, number + 1) for number in range(count))
        if model.table is None:
            _draw_channels(first, second, ratios)
        else:
            _draw_table(first, second, azimuth_deg.numpy(), np.where(covered, ratios[len(ratios) // 2], np.nan))
        for draw, plot in zip(panels, others, strict=True):
            draw(plot)
        description = calibration.description or "no description"
        drawing.suptitle(literal(f"Calibration: {description}, measured at {band_text(*measured_hz)}"))


def _model(calibration: Calibration, band_hz: tuple[float, float]) -> ArrayModel:
    frequencies_hz = np.linspace(*band_hz, _MOST_FREQUENCIES if band_hz[1] > band_hz[0] else 1)
    return ArrayModel(calibration.positions_m, frequencies_hz, speed_mps=calibration.speed_mps, calibration=calibration)


def _by_element(plot: Axes, elements: int) -> ScalarMappable:
    """Give the plot's lines the colours of the elements in turn."""
    colours = colormaps["turbo"].resampled(elements)
    plot.set_prop_cycle(color=colours(np.arange(elements)))
    return ScalarMappable(Normalize(-0.5, elements - 0.5), colours)


def _draw_table(gains: Axes, phases: Axes, azimuth_deg: np.ndarray, ratios: np.ndarray) -> None:
    """Each element's gain and phase over azimuth, from (N, G) ratios that are NaN where the table does not reach."""
    # A factor that all elements share is the source's own.
    usual = np.nanmean(ratios * np.exp(-1j * np.angle(ratios[:1])), 1, keepdims=True)
    ratios = ratios * np.exp(-1j * np.angle((ratios * usual.conj()).sum(0))) * (abs(ratios) ** 2).mean(0) ** -0.5
    phase_deg = np.degrees(np.angle(ratios * np.exp(-1j * np.angle(usual.sum()))))
    # A line that wraps round is broken, and not drawn across the plot.
    phase_deg[:, 1:][abs(np.diff(phase_deg)) > 180] = np.nan
    level_db = 20 * np.log10(abs(ratios).clip(min=10 ** (_FLOOR_DB / 20)))
    for plot, values, label in ((gains, level_db, "Gain (dB)"), (phases, phase_deg, "Phase (°)")):
        scale = _by_element(plot, len(ratios))
        plot.plot(azimuth_deg, values.T, linewidth=1)
        plot.set(xlabel="Azimuth (°)", ylabel=label, title="Against the ideal array, in mid-band")
    phases.figure.colorbar(scale, ax=phases, label="Element", ticks=MaxNLocator(integer=True))


def _draw_channels(gains: Axes, phases: Axes, ratios: np.ndarray) -> None:
    """Each element's response over the ideal one, from (M, N, G) ratios, averaged over azimuth."""
    # A common factor is the source's own, so phases are referred to element 0, and gains to their median.
    first = ratios * np.exp(-1j * np.angle(ratios[:, :1]))
    turned = first.mean(-1)
    centre = turned[len(turned) // 2]
    phase_deg = np.degrees(np.angle(centre) + np.angle(turned * centre.conj()))
    level_db = 10 * np.log10((abs(ratios) ** 2).mean(-1).clip(min=10 ** (_FLOOR_DB / 10)))
    level_db -= np.median(level_db, 1, keepdims=True)
    elements = np.arange(ratios.shape[1])
    for plot, values, label in ((gains, level_db, "Gain (dB)"), (phases, phase_deg, "Phase against element 0 (°)")):
        plot.vlines(elements, values.min(0), values.max(0), _COLOUR, linewidth=0.8)
        plot.plot(elements, values[len(values) // 2], "o", color=_COLOUR)
        plot.set(xlabel="Element", ylabel=label, title="Mean over azimuth: mid-band, and range over the band")
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_errors(
    model: ArrayModel, angles_deg: tuple[Tensor, Tensor], covered: np.ndarray, references: np.ndarray, plot: Axes
) -> None:
    """The errors that the calibration predicts along the azimuths, and those of (S, 4) held-out references."""
    azimuth_deg, chart = angles_deg[0].numpy(), model.chart()
    # Without the calibration, a source is found at the peak of the ideal array's beam.
    beams = power(model.steering(*angles_deg).mH @ model.response(*angles_deg)).sum(0)
    near = wrap_deg(angles_deg[0][:, None] - angles_deg[0]).abs() <= _NEAR_DEG
    peaks = (beams * (1 + _NEAR_FAVOUR * near)).argmax(0).clamp(1, _AZIMUTHS - 2)
    low, top, high = (beams.gather(0, peaks[None] + step)[0] for step in (-1, 0, 1))
    between = ((high - low) / (2 * (2 * top - low - high))).nan_to_num(0).clamp(-1, 1)
    before = wrap_deg(angles_deg[0][peaks] + between * (azimuth_deg[1] - azimuth_deg[0]) - angles_deg[0]).abs().numpy()
    plot.plot(azimuth_deg, np.where(covered, before, np.nan), color=_BEFORE, label="before: azimuth, predicted")
    if model.uncertainty is not None:
        places = chart.coordinates(*angles_deg)[:, None]
        after = chart.deviations_deg(places, torch.diag_embed(model.uncertainty.at(places)[:, 0, 1:]), True)[0]
        plot.plot(azimuth_deg, np.where(covered, after[:, 0], np.nan), color=_COLOUR, label="after: its own error bar")
    known_deg = wrap_deg(torch.tensor(references[:, 0])).numpy()
    if np.isfinite(references[:, 2:]).any():
        plot.plot(known_deg, references[:, 2], "x", color=_BEFORE, markersize=4, label="before: references")
        plot.plot(known_deg, references[:, 3], "o", color=_COLOUR, markersize=3, label="after: held out")
    plot.plot(known_deg, 0 * known_deg, "|", color="black", transform=plot.get_xaxis_transform(), markersize=12)
    drawn = np.concatenate([np.asarray(line.get_ydata()) for line in plot.lines[:-1]])
    drawn = np.nan_to_num(drawn[np.isfinite(drawn)]).clip(min=_LEAST_ERROR_DEG)
    plot.set(yscale="log", ylim=(np.quantile(drawn, 0.03) / 3, 2 * drawn.max()), ylabel="Error (°)")
    plot.set_xlabel("Azimuth (°)" + "; black ticks mark the references" * (len(references) > 0))
    plot.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8)


def _draw_references(references: np.ndarray, plot: Axes) -> None:
    azimuth_deg, errors_deg = wrap_deg(torch.tensor(references[:, 0])), references[:, 3]
    if np.isfinite(errors_deg).all():
        dots = plot.scatter(azimuth_deg, references[:, 1], c=errors_deg, zorder=2)
        plot.figure.colorbar(dots, label="Error when held out (°)")
    else:
        plot.scatter(azimuth_deg, references[:, 1], color=_COLOUR, zorder=2)
    plot.set(xlabel="Azimuth (°)", ylabel="Elevation (°)", title="The references")


def _draw_band(
    model: ArrayModel,
    angles_deg: tuple[Tensor, Tensor],
    covered: np.ndarray,
    measured_hz: tuple[float, float],
    plot: Axes,
) -> None:
    """How each channel's phase turns across the band, which shows its delay."""
    ratios = (model.response(*angles_deg) / model.steering(*angles_deg)).numpy()[..., covered]
    phases = np.unwrap(np.angle((ratios * ratios[:, :1].conj()).mean(-1)), axis=0)
    scale = _by_element(plot, model.elements)
    plot.plot(np.degrees(phases - phases[len(phases) // 2]), model.layout.frequencies_hz, linewidth=1)
    plot.set(xlabel="Phase against element 0 and mid-band (°)", ylabel="Frequency", title="Mean over azimuth")
    plot.yaxis.set_major_formatter(EngFormatter("Hz"))
    plot.figure.colorbar(scale, ax=plot, label="Element", ticks=MaxNLocator(integer=True))
    _mark_extrapolated(plot, tuple(model.layout.frequencies_hz[[0, -1]]), measured_hz)


def _mark_extrapolated(plot: Axes, band_hz: tuple[float, float], measured_hz: tuple[float, float]) -> None:
    for low_hz, high_hz in ((band_hz[0], measured_hz[0]), (measured_hz[1], band_hz[1])):
        if high_hz > low_hz:
            plot.axhspan(low_hz, high_hz, facecolor=(1, 1, 1, 0.6), edgecolor="#777777", hatch="//", linewidth=0.6)
            box = {"facecolor": "w", "edgecolor": "none", "pad": 1}
            place = {"ha": "center", "va": "center", "transform": plot.get_yaxis_transform()}
            plot.text(0.5, (low_hz + high_hz) / 2, "extrapolated", fontsize=8, bbox=box, **place)  # type: ignore[arg-type]


def _coupling(model: ArrayModel, calibration: Calibration) -> np.ndarray | None:
    """(N, N) magnitudes in dB against each row's own element, in mid-band; None if no element is coupled."""
    matrix, sectors = calibration(model.frequencies_hz[model.subcarriers // 2, None])
    total = torch.eye(model.elements, dtype=torch.complex128) if matrix is None else matrix[0]
    if sectors is not None:
        total = total @ model.coupling_matrix(sectors[0, sectors.shape[1] // 2])
    level_db = 20 * (total.abs() / total.diagonal().abs()[:, None]).log10().numpy()
    np.fill_diagonal(level_db, np.nan)
    return level_db.clip(min=_FLOOR_DB) if (level_db > _FLOOR_DB).any() else None


def _draw_coupling(level_db: np.ndarray, plot: Axes) -> None:
    image = plot.imshow(level_db, aspect="auto")
    plot.grid(False)
    plot.set(xlabel="From element", ylabel="To element", title="Coupling in mid-band")
    for axis in (plot.xaxis, plot.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    plot.figure.colorbar(image, label="Magnitude (dB)")


def _draw_offsets(offsets_m: np.ndarray, plot: Axes) -> None:
    for axis, offsets, marker in zip("xyz", offsets_m.T, "os^", strict=True):
        plot.plot(offsets, marker, label=axis)
    plot.set(xlabel="Element", ylabel="True less nominal position", title="Position errors")
    plot.xaxis.set_major_locator(MaxNLocator(integer=True))
    plot.yaxis.set_major_formatter(EngFormatter("m"))
    plot.legend(loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0)
