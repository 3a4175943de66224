"""Each source's direction over the band, or over its delay."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchcream._text import prefix_of
from torchcream.estimators.result import Estimate
from torchcream.experiments.style import numbered, source_colour


def draw_paths(plot: Axes, estimate: Estimate) -> None:
    """A mark for each path of a channel's response, with bars of one standard error."""
    assert estimate.delay_s is not None and estimate.delay_std_s is not None
    scale, prefix = prefix_of(float(estimate.delay_s.nan_to_num().max()))
    columns = (estimate.delay_s / scale, estimate.azimuth_deg, estimate.azimuth_std_deg, estimate.delay_std_s / scale)
    for source, (delay, azimuth_deg, *errors) in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        plot.errorbar(delay, azimuth_deg, *errors, marker="o", markersize=4, color=source_colour(source))
        numbered(plot, source, (delay, azimuth_deg))
    plot.set(xlabel=f"Delay after the first path ({prefix}s)", ylabel="Azimuth (°)")
    plot.margins(0.1)


def draw_band(plot: Axes, estimate: Estimate, frequencies_hz: np.ndarray) -> None:
    """A mark at each source's azimuth in each of its subcarriers. Those of one frequency go by their numbers."""
    assert estimate.presence is not None
    if np.ptp(frequencies_hz) > 0:
        scale, prefix = prefix_of(frequencies_hz.max())
        along, label = frequencies_hz / scale, f"Frequency ({prefix}Hz)"
    else:
        along, label = np.arange(len(frequencies_hz), dtype=float), "Subcarrier"
        plot.xaxis.set_major_locator(MaxNLocator(integer=True))
    for source, (azimuth_deg, presence) in enumerate(
        zip(estimate.azimuth_deg.tolist(), estimate.presence.T, strict=True)
    ):
        if len(own := along[presence.numpy(force=True) > 0.5]):
            plot.plot(own, np.full(len(own), azimuth_deg), "s", markersize=3.5, color=source_colour(source))
            numbered(plot, source, (own.max(), azimuth_deg))
    margin = 0.04 * np.ptp(along)
    plot.set(xlabel=label, ylabel="Azimuth (°)", xlim=(along.min() - margin, along.max() + margin))
    plot.margins(y=0.1)
    plot.ticklabel_format(useOffset=False)
