"""Figures of spectra: a curve for a line array, a polar map for a ring, and a map for any other array."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import ScaledTranslation
from scipy.interpolate import griddata
from scipy.spatial import KDTree
from torch import Tensor

from torchcream._files import PathLike
from torchcream.errors import OptionError
from torchcream.estimators.display import are_apart_in_band
from torchcream.estimators.result import Estimate
from torchcream.experiments.source_plots import draw_band, draw_paths
from torchcream.experiments.style import figure, literal, style_of
from torchcream.model.capture import Capture

Known = tuple[Tensor | None, Tensor | None]
"""Azimuths and elevations in degrees."""
_FOUND, _DOUBTED = "#D55E00", "#777777"
# A white edge keeps a mark visible on a dark peak.
_HALO: list[Any] = [withStroke(linewidth=2.4, foreground="w")]
# A line's spectrum stops a few degrees short of endfire.
_AT_THE_END_DEG = 5
_LEGEND_CHARACTERS = 58
_DEEPEST_DB = -100
# As a share of the colour bar's length.
_TICK_GAP = 0.1
# Marks the curves that we draw, so that a later one on the same axes can make room for them.
_CURVE = "spectrum"
# The mean of the directions on one side of a flat array is at least this long; all round, it is near zero.
_ONE_SIDED = 0.15


def plot_spectra(panels: Sequence[tuple[str, Estimate, Capture]], method: str, path: PathLike) -> None:
    """A panel for each capture, from its title and its estimate with a spectrum.

    Where the sources differ in their subcarriers, a second one beside it shows those. Paths show their delays in place
    of the spectrum, which cannot tell them apart.
    """
    has_second = any(are_apart_in_band(found) for _, found, _ in panels)
    count = len(panels) * (1 + has_second)
    columns, lines = min(count, 2), math.ceil(count / 2)
    height = max((4.5 if wants_polar(found) else 3.2) + 0.18 * len(found.azimuth_deg) for _, found, _ in panels)
    with figure((0.6 + 5 * columns, height * lines), path) as drawing:
        for place, (title, found, capture) in zip(range(1, count + 1, 1 + has_second), panels, strict=True):
            has_delays = found.delay_s is not None and bool(found.delay_s.isfinite().any())
            plot = drawing.add_subplot(lines, columns, place, polar=wants_polar(found) and not has_delays)
            if has_delays:
                draw_paths(plot, found)
            else:
                draw_spectrum(plot, found, method, (capture.azimuth_deg, capture.elevation_deg))
            _entitle(plot, title)
            if are_apart_in_band(found):
                draw_band(drawing.add_subplot(lines, columns, place + 1), found, _host(capture.frequencies_hz))


def plot_side_by_side(estimates: Mapping[str, Estimate], known_deg: Known, *paths: PathLike) -> None:
    """A panel for each method's spectrum of the same capture."""
    first = next(iter(estimates.values()))
    columns, polar = min(len(estimates), 3), wants_polar(first)
    lines = math.ceil(len(estimates) / columns)
    height = (3.9 if polar else 2.8) + 0.18 * max(found.azimuth_deg.shape[-1] for found in estimates.values())
    with figure((4.3 * columns, height * lines), *paths) as drawing:
        for place, (method, found) in enumerate(estimates.items(), 1):
            plot = drawing.add_subplot(lines, columns, place, polar=polar)
            draw_spectrum(plot, found, method, known_deg)
            _entitle(plot, method)


def _entitle(plot: Axes, title: str) -> None:
    plot.set_title(literal(title), y=1.0, pad=24 if plot.name == "polar" else None)


def wants_polar(estimate: Estimate) -> bool:
    """Whether one capture's spectrum is that of a level array, which looks all round."""
    azimuth_deg, elevation_deg, _ = _spectrum(estimate)
    level = elevation_deg.min() > -1e-3 or elevation_deg.max() < 1e-3
    return bool(estimate.elevation_deg is not None and level and np.ptp(azimuth_deg) > 200)


def draw_spectrum(
    plot: Axes, estimate: Estimate, method: str, known_deg: Known = (None, None), named: bool = False
) -> None:
    """One capture's spectrum, with each source's direction, standard error and reliability in the legend.

    With `named`, the legend also names the curve's method.
    """
    azimuth_deg, elevation_deg, level_db = _spectrum(estimate)
    known = [None if angles is None else np.atleast_1d(_host(angles)) for angles in known_deg]
    vectors = _vectors(azimuth_deg, elevation_deg)
    # The directions that a line can see lie in one plane.
    if np.linalg.matrix_rank(vectors, 1e-3) < 3 or np.ptp(elevation_deg) < 1e-3:
        upright = bool(np.ptp(elevation_deg) > np.ptp(azimuth_deg) + 1)
        along_deg = elevation_deg if upright else azimuth_deg
        _draw_curve(plot, along_deg, level_db, estimate, method, known[upright], upright)
        _name_curves(plot, method if named else None)
    else:
        _draw_map(plot, vectors, level_db, all_round=bool((estimate.azimuth_deg.abs() > 90).any()))
        _mark_on_map(plot, estimate, *known)
    handles, labels = plot.get_legend_handles_labels()
    if handles:
        has_bars = any("±" in label for label in labels)
        # Below the tick labels and the axis label, whatever the size of the axes.
        inches = 0.22 if plot.name == "polar" else 0.39
        below = plot.transAxes + ScaledTranslation(0, -inches, plot.figure.dpi_scale_trans)
        legend = plot.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            fontsize=8,
            frameon=False,
            title="± is one standard error" if has_bars else None,
            title_fontsize=8,
        )
        for handle in legend.get_lines():
            handle.set_markersize(6)


def _curves(plot: Axes) -> list[Line2D]:
    return [line for line in plot.lines if line.get_gid() == _CURVE]


def _name_curves(plot: Axes, name: str | None) -> None:
    """Give the newest curve its name. Where there are several, each needs a name and a look of its own."""
    *earlier, newest = curves = _curves(plot)
    if name is not None:
        newest.set_label(literal(name))
    if newest.get_color() in [line.get_color() for line in earlier]:
        newest.set_color(f"C{len(earlier)}")
    for rank, line in enumerate(curves if earlier else (), 1):
        if str(line.get_label()).startswith("_"):
            line.set_label(f"spectrum {rank}")


def _draw_curve(
    plot: Axes,
    along_deg: np.ndarray,
    level_db: np.ndarray,
    estimate: Estimate,
    method: str,
    known_deg: Any,
    upright: bool,
) -> None:
    scale = math.pi / 180 if plot.name == "polar" else 1
    found_deg = _host(estimate.azimuth_deg)
    is_beyond = (found_deg < along_deg.min() - _AT_THE_END_DEG) | (found_deg > along_deg.max() + _AT_THE_END_DEG)
    if not upright and is_beyond.any():
        # A field of view has put a source behind the line, where the spectrum is the mirror image of that in front.
        behind_deg = (along_deg.min() + along_deg.max() - along_deg) % 360 - 180
        along_deg, level_db = np.concatenate([along_deg, behind_deg]), np.tile(level_db, 2)
    order = along_deg.argsort()
    left, right, bottom_db, top_db = (*plot.get_xlim(), *plot.get_ylim()) if _curves(plot) else (np.inf, -np.inf, 0, 0)
    plot.plot(scale * along_deg[order], level_db[order], color=style_of(method)["color"], gid=_CURVE)
    angles = _host(estimate.elevation_deg if upright else estimate.azimuth_deg)
    deviations = _host(estimate.elevation_std_deg if upright else estimate.azimuth_std_deg)
    # The marks stand above the curve, so that they hide no peak, and above those of earlier curves.
    gap_db = 0.07 * max(np.ptp(level_db), -bottom_db, 1e-3)
    above_db = top_db + gap_db
    for source, look, text in _marks(estimate):
        angle, bar = scale * angles[source], scale * deviations[source]
        plot.plot(angle, above_db, "v", markerfacecolor="none", label=text, color=look)
        plot.plot([angle - bar, angle + bar], [above_db] * 2, color=look, scalex=False)
        plot.annotate(
            str(source), (angle, above_db), (0, 5), textcoords="offset points", ha="center", color=look, fontsize=8
        )
    for angle in () if known_deg is None else known_deg:
        label = None if "known" in plot.get_legend_handles_labels()[1] else "known"
        plot.axvline(scale * angle, ymax=0.85, color="k", linestyle=":", linewidth=0.8, zorder=1.8, label=label)
    plot.set_ylim(min(bottom_db, level_db.min() - gap_db / 2), above_db + 1.6 * gap_db)
    if plot.name == "polar":
        _label_azimuths(plot)
    else:
        plot.set_xlim(min(left, along_deg.min() - 2), max(right, along_deg.max() + 2))
        plot.set(xlabel="Elevation (°)" if upright else "Azimuth (°)", ylabel="Spectrum (dB)")


def _draw_map(plot: Axes, vectors: np.ndarray, level_db: np.ndarray, all_round: bool) -> None:
    """Resamples the spectrum on a regular mesh of angles, so that the map has no holes."""
    facing = vectors.mean(0)
    one_sided = np.linalg.norm(facing) > _ONE_SIDED
    facing /= max(np.linalg.norm(facing), 1e-12)
    half_width = 90 if one_sided and facing[0] > 0.99 and not all_round else 180
    limits = (0, math.copysign(90, facing[2])) if one_sided and abs(facing[2]) > 0.99 else (-90, 90)
    azimuth_deg, elevation_deg = np.meshgrid(
        np.linspace(-half_width, half_width, 361), np.linspace(limits[0], limits[1], 181)
    )
    mesh = _vectors(azimuth_deg, elevation_deg)
    if one_sided:
        # A flat array's spectrum is smooth in the direction cosines along it.
        plane = np.linalg.svd(facing[None])[2][1:].T
        shades = griddata(vectors @ plane, level_db, mesh @ plane)
        shades = np.where(np.isnan(shades), level_db[KDTree(vectors @ plane).query(mesh @ plane)[1]], shades)
    else:
        distances, nearest = KDTree(vectors).query(mesh, 4)
        shades = np.average(level_db[nearest], -1, 1 / (distances + 1e-6))
    # A subspace method's peak is a needle, so the colours are spent on the levels near the floor.
    floor_db, middle_db = np.quantile(level_db, [0.05, 0.9])
    floor_db = min(floor_db, -1e-3)
    power = math.log(0.35) / math.log(np.clip(1 - middle_db / floor_db, 0.01, 0.35))
    places = _on_map(plot, azimuth_deg, elevation_deg)
    norm = PowerNorm(power, floor_db, 0, True)
    image = plot.pcolormesh(*places, shades, cmap="YlGnBu", norm=norm, rasterized=True, shading="gouraud")
    bar = plot.figure.colorbar(
        image, ax=plot, label="Spectrum (dB)", shrink=0.8, pad=0.11 if plot.name == "polar" else 0.03
    )
    ticks_db = _round_ticks(norm, floor_db)
    bar.set_ticks(ticks_db, labels=[f"{level + 0:g}".replace("-", "−") for level in ticks_db])
    plot.grid(True, color="k", alpha=0.12)
    if plot.name == "polar":
        _label_azimuths(plot)
        plot.set_ylim(0, 90)
        plot.set_yticks([30, 60], [f"{math.copysign(height, limits[1]):g}° up" for height in (60, 30)], fontsize=7)
    else:
        plot.set(xlabel="Azimuth (°)", ylabel="Elevation (°)", xlim=(-half_width, half_width), ylim=sorted(limits))


def _round_ticks(norm: PowerNorm, floor_db: float) -> list[float]:
    """The roundest levels that stand apart on a colour bar whose scale is not even."""
    ticks, unit = [0.0], 10.0 ** math.floor(math.log10(-floor_db))
    for step in (5 * unit, unit, unit / 2, unit / 5):
        for level in -step * np.arange(1, -floor_db / step):
            if abs(norm(np.array(ticks)) - norm(level)).min() > _TICK_GAP:
                ticks.append(level)
    return ticks


def _mark_on_map(plot: Axes, estimate: Estimate, azimuth_deg: Any, elevation_deg: Any) -> None:
    for source, look, text in _marks(estimate):
        place = _on_map(plot, _host(estimate.azimuth_deg)[source], _host(estimate.elevation_deg)[source])
        ring: dict[str, Any] = {"markersize": 13, "markerfacecolor": "none", "clip_on": False}
        plot.plot(*place, "o", color=look, path_effects=_HALO, label=text, **ring)
        plot.annotate(
            str(source),
            place,
            (10, 8),
            textcoords="offset points",
            color=look,
            annotation_clip=False,
            path_effects=_HALO,
        )
    if azimuth_deg is not None and elevation_deg is not None:
        square: dict[str, Any] = {"markersize": 19, "markerfacecolor": "none", "markeredgewidth": 0.6, "clip_on": False}
        plot.plot(*_on_map(plot, azimuth_deg, elevation_deg), "ks", label="known", path_effects=_HALO, **square)
    for rank, angle in enumerate(azimuth_deg if azimuth_deg is not None and elevation_deg is None else ()):
        plot.axvline(
            _on_map(plot, angle, 0)[0], color="k", linestyle=":", linewidth=0.8, label=None if rank else "known"
        )


def _on_map(plot: Axes, azimuth_deg: Any, elevation_deg: Any) -> tuple[Any, Any]:
    """A polar map has the zenith at its centre and the horizon at its rim."""
    return (np.deg2rad(azimuth_deg), 90 - abs(elevation_deg)) if plot.name == "polar" else (azimuth_deg, elevation_deg)


def _label_azimuths(plot: Axes) -> None:
    turns_deg = np.arange(0, 360, 45)
    plot.set_xticks(
        np.deg2rad(turns_deg), [f"{turn if turn <= 180 else turn - 360}°".replace("-", "−") for turn in turns_deg]
    )
    plot.set_xlim(0, 2 * math.pi)


def _marks(estimate: Estimate) -> Iterator[tuple[int, str, str]]:
    """Each source's number, colour and text. It is grey if its method gives error bars, and does not vouch for it."""
    for source in estimate.azimuth_deg.isfinite().nonzero()[:, 0].tolist():
        if estimate.azimuth_std_deg[source].isnan():
            colour, verdict = _FOUND, "no error bar"
        elif estimate.reliable is None or estimate.reliable[source]:
            colour, verdict = _FOUND, "reliable"
        else:
            colour, verdict = _DOUBTED, "not reliable"
        yield source, colour, _described(estimate, source, verdict)


def _described(estimate: Estimate, source: int, verdict: str) -> str:
    """Such as "0: 20.03 ± 0.05°, 0.62 m away, reliable", numbered as in the tables."""
    angles = [_with_bar(estimate.azimuth_deg, estimate.azimuth_std_deg, source, "°")]
    if estimate.elevation_deg is not None:
        angles.append(f"elevation {_with_bar(estimate.elevation_deg, estimate.elevation_std_deg, source, '°')}")
    if estimate.range_m is not None and np.isfinite(_host(estimate.range_m)[source]):
        angles.append(f"{_with_bar(estimate.range_m, estimate.range_std_m, source, ' m')} away")
    lines = [f"{source}:"]
    for part in (*(f"{angle}," for angle in angles), verdict):
        if len(lines[-1]) + len(part) > _LEGEND_CHARACTERS:
            lines.append("   ")
        lines[-1] += f" {part}"
    return "\n".join(lines).replace("-", "−")


def _with_bar(values: Tensor, deviations: Tensor | None, source: int, unit: str) -> str:
    value, bar = _host(values)[source], np.nan if deviations is None else _host(deviations)[source]
    if not 0 < bar < np.inf:
        return f"{value:.2f}{unit}"
    decimals = int(np.clip(1 - math.floor(math.log10(bar)), 0, 6))
    return f"{value:.{decimals}f} ± {bar:.{decimals}f}{unit}"


def _spectrum(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (G,) azimuths, elevations and levels below the peak."""
    if estimate.spectrum is None:
        raise OptionError("this estimate has no spectrum; ask for one with spectrum=True")
    if estimate.spectrum.ndim != 1:
        raise OptionError("a spectrum is drawn for one capture; choose it by indexing, as in estimate[0]")
    azimuth_deg, heights = _host(estimate.spectrum_azimuth_deg), np.nan_to_num(_host(estimate.spectrum), posinf=0)
    elevation_deg = (
        0 * azimuth_deg if estimate.spectrum_elevation_deg is None else _host(estimate.spectrum_elevation_deg)
    )
    shares = heights / heights.max() if heights.max() > 0 else heights
    return azimuth_deg, elevation_deg, 10 * np.log10(shares.clip(10 ** (_DEEPEST_DB / 10)))


def _vectors(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    azimuth, elevation = np.deg2rad(azimuth_deg), np.deg2rad(elevation_deg)
    return np.stack([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)], -1)


def _host(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
