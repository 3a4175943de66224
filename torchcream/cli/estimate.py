"""`torchcream estimate`."""

import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial

from torchcream._files import refuse_overwriting
from torchcream.api.estimate import estimate
from torchcream.cli.output import as_json, as_table
from torchcream.cli.parser import file_options
from torchcream.io.captures import load_capture
from torchcream.io.touchstone import is_touchstone, load_touchstone

_MOST_PLOTTED = 6


def run(options: Namespace) -> None:
    if options.plot:
        from torchcream.experiments.style import check_figure_path

        check_figure_path(options.plot)
        refuse_overwriting(options.plot, [options.capture])
    capture = load_capture(options.capture, **file_options(options))
    if capture.snapshots.ndim == 3:
        capture = replace(capture, snapshots=capture.snapshots[None])
    calibration = options.calibration
    if calibration is not None and is_touchstone(calibration):
        calibration = load_touchstone(calibration, capture.positions_m, options.load_ohm)
    given = {"band": options.coefficients, "checkpoint": options.checkpoint}
    find = partial(
        estimate,
        sources=options.sources,
        method=options.method,
        coupling=options.coupling,
        calibration=calibration,
        device=options.device,
        precision=options.precision,
        **{name: value for name, value in given.items() if value is not None},
    )
    result = find(capture=capture).to("cpu")
    if options.plot:
        from torchcream.experiments.plots import plot_spectra

        first = replace(capture, snapshots=capture.snapshots[:_MOST_PLOTTED], azimuth_deg=None, elevation_deg=None)
        with warnings.catch_warnings(action="ignore"):
            plot_spectra(
                find(capture=first, spectrum=True),
                options.method,
                (capture.azimuth_deg, capture.elevation_deg),
                options.plot,
            )
    print(as_json(result, capture, options.method) if options.json else as_table(result, capture))
