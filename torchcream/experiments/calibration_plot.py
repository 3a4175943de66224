"""What a calibration says of an array."""

import copy

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import EngFormatter, MaxNLocator

from torchcream._files import PathLike
from torchcream._text import band_text
from torchcream.experiments.style import check_figure_path, figure, literal
from torchcream.model.array import ArrayModel
from torchcream.model.calibration import Calibration
from torchcream.model.chart import angles_of, unit_vectors

_MOST_FREQUENCIES = 33
_AZIMUTHS = 181
# Weaker coupling than this moves no direction, and would only stretch the colour scale.
_FLOOR_DB = -60.0
_COLOUR = "#0050A0"


@torch.no_grad()
def plot_calibration(calibration: Calibration, path: PathLike, measured_hz: tuple[float, float] | None = None) -> None:
    """Draw the response's deviation from the ideal, and whichever of gains, coupling and positions were fitted.

    `measured_hz` is the band of the references, if the calibration reaches beyond it.
    """
    check_figure_path(path)
    calibration = copy.deepcopy(calibration).cpu()
    low_hz, high_hz = calibration.band_hz
    frequencies_hz = torch.linspace(low_hz, high_hz, _MOST_FREQUENCIES if high_hz > low_hz else 1, dtype=torch.float64)
    # The ideal array has the same pattern, so the drawing is of what was fitted on top of that.
    calibration.pattern, calibration.needs_pattern = None, False
    model = ArrayModel(
        calibration.positions_m, frequencies_hz, speed_mps=calibration.speed_mps, calibration=calibration
    )
    if model.table is not None:
        return _plot_table(model, path)
    reach_deg = 180 if model.layout.rank > 1 and abs(model.layout.frame[2, 0]) < 0.5 else 90
    azimuth_deg = torch.linspace(-reach_deg, reach_deg, _AZIMUTHS, dtype=torch.float64)
    ideal = ArrayModel(calibration.positions_m, frequencies_hz, speed_mps=calibration.speed_mps).steering(azimuth_deg)
    response = model.response(azimuth_deg)
    coupling, offsets_m = _coupling(model, calibration), calibration.position_offsets_m

    measured_hz = measured_hz or calibration.band_hz
    # The channels are drawn for the measured band alone.
    own_hz = torch.linspace(*measured_hz, len(frequencies_hz), dtype=torch.float64)
    own = ArrayModel(calibration.positions_m, own_hz, speed_mps=calibration.speed_mps, calibration=calibration)
    own_ideal = ArrayModel(calibration.positions_m, own_hz, speed_mps=calibration.speed_mps).steering(azimuth_deg)

    count = 3 + (coupling is not None) + (offsets_m is not None)
    columns = 2 if count == 4 else 3
    rows = -(-count // columns)
    with figure((4.2 * columns, 0.4 + 3.1 * rows), path) as drawing:
        plots = (drawing.add_subplot(rows, columns, number) for number in range(1, count + 1))
        _draw_channels(next(plots), next(plots), (own.response(azimuth_deg) / own_ideal).numpy())
        deviation = next(plots)
        _draw_deviation(deviation, response.numpy(), ideal.numpy(), reach_deg, calibration.band_hz)
        _mark_extrapolated(deviation, calibration.band_hz, measured_hz)
        if coupling is not None:
            _draw_coupling(next(plots), coupling)
        if offsets_m is not None:
            _draw_offsets(next(plots), offsets_m.numpy())
        description = calibration.description or "no description"
        drawing.suptitle(literal(f"Calibration: {description}, measured at {band_text(*measured_hz)}"))


def _plot_table(model: ArrayModel, path: PathLike) -> None:
    """Each element's gain and phase over the azimuths that the table covers, in mid-band."""
    table = model.table
    assert table is not None
    elevation_deg = sum(table.elevation_deg) / 2
    low_deg, high_deg = table.sectors_deg[0][0], table.sectors_deg[-1][1]
    high_deg += 360 if high_deg < table.sectors_deg[-1][0] else 0
    azimuth_deg = torch.linspace(low_deg, high_deg, 2 * _AZIMUTHS, dtype=torch.float64)
    angles_deg = (azimuth_deg, torch.full_like(azimuth_deg, elevation_deg))
    ratios = (model.response(*angles_deg) / model.steering(*angles_deg))[model.subcarriers // 2]
    # A factor that all elements share is the source's own.
    shared = (ratios * ratios[:, _AZIMUTHS, None].conj()).mean(0).sgn() * ratios.abs().square().mean(0).sqrt()
    gains = (ratios / shared).masked_fill(model.view.uncovered(unit_vectors(*angles_deg)) > 1e-6, torch.nan).numpy()
    phase_deg = np.degrees(np.angle(gains))
    # A line that wraps round is broken, and not drawn across the plot.
    phase_deg[:, 1:][abs(np.diff(phase_deg)) > 180] = np.nan
    colours = colormaps["turbo"].resampled(model.elements)
    scale = ScalarMappable(Normalize(-0.5, model.elements - 0.5), colours)
    known_deg = low_deg + (angles_of(table.directions)[0].numpy() - low_deg) % 360
    with figure((9, 5.6), path) as drawing:
        plots = drawing.subplots(2, sharex=True)
        curves = (20 * np.log10(abs(gains).clip(min=10 ** (_FLOOR_DB / 20))), phase_deg)
        for plot, values, label in zip(plots, curves, ("Gain (dB)", "Phase (°)"), strict=True):
            plot.set_prop_cycle(color=colours(np.arange(model.elements)))
            plot.plot(azimuth_deg, values.T, linewidth=1)
            plot.plot(known_deg, 0 * known_deg, "|", color="black", transform=plot.get_xaxis_transform(), markersize=12)
            plot.set(ylabel=label, xlim=(low_deg, high_deg))
        plots[1].set_xlabel("Azimuth (°); black ticks mark the references")
        drawing.colorbar(scale, ax=plots, label="Element", ticks=MaxNLocator(integer=True))
        drawing.suptitle(
            f"Table: each element against the ideal array, in mid-band at {elevation_deg:.3g}° of elevation"
        )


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


def _draw_deviation(
    plot: Axes, response: np.ndarray, ideal: np.ndarray, reach_deg: float, band_hz: tuple[float, float]
) -> None:
    """The share of each (M, N, G) response's power that lies outside the unit-norm ideal one: 1 − |aᴴ·d|²/‖d‖²."""
    share = 1 - abs((ideal.conj() * response).sum(1)) ** 2 / (abs(response) ** 2).sum(1)
    level_db = 10 * np.log10(share.clip(min=10 ** (_FLOOR_DB / 10)))
    bar = "Power outside the ideal response (dB)"
    plot.set(xlabel="Azimuth (°)", title="Deviation from the ideal array, on the horizon")
    if len(level_db) == 1:
        plot.plot(np.linspace(-reach_deg, reach_deg, _AZIMUTHS), level_db[0], color=_COLOUR)
        plot.set_ylabel(bar)
        return
    top_db = np.ceil(level_db.max())
    limits = {"vmin": min(np.floor(level_db.min()), top_db - 3), "vmax": top_db}
    image = plot.imshow(level_db, origin="lower", aspect="auto", extent=(-reach_deg, reach_deg, *band_hz))
    image.set_clim(**limits)
    plot.grid(False)
    plot.set_ylabel("Frequency")
    plot.yaxis.set_major_formatter(EngFormatter("Hz"))
    plot.figure.colorbar(image, label=bar)


def _mark_extrapolated(plot: Axes, band_hz: tuple[float, float], measured_hz: tuple[float, float]) -> None:
    for low_hz, high_hz in ((band_hz[0], measured_hz[0]), (measured_hz[1], band_hz[1])):
        if high_hz > low_hz:
            plot.axhspan(low_hz, high_hz, facecolor=(1, 1, 1, 0.6), edgecolor="#777777", hatch="//", linewidth=0.6)
            box = {"facecolor": "w", "edgecolor": "none", "pad": 1}
            plot.text(0, (low_hz + high_hz) / 2, "extrapolated", ha="center", va="center", fontsize=8, bbox=box)


def _coupling(model: ArrayModel, calibration: Calibration) -> np.ndarray | None:
    """(N, N) magnitudes in dB against each row's own element, in mid-band; None if no element is coupled."""
    matrix, sectors = calibration(model.frequencies_hz[model.subcarriers // 2, None])
    total = torch.eye(model.elements, dtype=torch.complex128) if matrix is None else matrix[0]
    if sectors is not None:
        total = total @ model.coupling_matrix(sectors[0, sectors.shape[1] // 2])
    level_db = 20 * (total.abs() / total.diagonal().abs()[:, None]).log10().numpy()
    np.fill_diagonal(level_db, np.nan)
    return level_db.clip(min=_FLOOR_DB) if (level_db > _FLOOR_DB).any() else None


def _draw_coupling(plot: Axes, level_db: np.ndarray) -> None:
    image = plot.imshow(level_db, aspect="auto")
    plot.grid(False)
    plot.set(xlabel="From element", ylabel="To element", title="Coupling in mid-band")
    for axis in (plot.xaxis, plot.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    plot.figure.colorbar(image, label="Magnitude (dB)")


def _draw_offsets(plot: Axes, offsets_m: np.ndarray) -> None:
    for axis, offsets, marker in zip("xyz", offsets_m.T, "os^", strict=True):
        plot.plot(offsets, marker, label=axis)
    plot.set(xlabel="Element", ylabel="True less nominal position", title="Position errors")
    plot.xaxis.set_major_locator(MaxNLocator(integer=True))
    plot.yaxis.set_major_formatter(EngFormatter("m"))
    plot.legend(loc="center left", bbox_to_anchor=(1, 0.5), handletextpad=0)
