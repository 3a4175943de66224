"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from torchcream import __version__
from torchcream._text import printable
from torchcream.cli import quantities
from torchcream.methods import CAPTURE_COUPLINGS, DEFAULT_METHOD, METHODS, REFERENCE_COUPLINGS

HYDRA_COMMANDS = {"evaluate": "torchcream.experiments.sweep", "train": "torchcream.cli.train"}
_CALIBRATION_MODELS = tuple(dict.fromkeys((*CAPTURE_COUPLINGS, *REFERENCE_COUPLINGS, "table")))
_METHODS = "methods:\n" + "\n".join(f"  {name:<14}{method.summary}" for name, method in METHODS.items())
# Those that serve any array, and need no trained network.
_USUAL_METHODS = "joint,bsc,beamformer,srp-phat,capon,norm-music,cssm"
_SCENE_GROUPS = """\
  array=paper|line16|rectangle|circle|solved|own   (own reads the array from array.file=FILE)
  scene=paper|paper90|rectangle|circle|paths
  coupling=paper|smooth|none|dipoles|solved   (solved reads the array from coupling.file=FILE)
  receiver=ideal|channels|cables|unequal_noise|correlated_noise|offsets
"""
_EVALUATE = f"""\
examples:
  torchcream evaluate snr_db=0 trials=200 estimators=[cream,joint]
  torchcream evaluate -m snr_db=-10,0,10 folder=outputs/snr hydra/launcher=joblib
  torchcream evaluate experiment=snr

groups:
{_SCENE_GROUPS}\
  estimators=[NAME,...]   (any method of estimate --help, cream-prior or joint-paths)
  experiment=snr|snr_paper|snr_dipoles|channel_errors|bandwidth|snapshots|array_size|separation|
             coupling_strength|range|paths|learned

keys:
  calibration=FILE   gives every method this calibration
  count_sources=true   lets the methods count the sources

Add --cfg job to print every key. Running a sweep again in the same folder completes it.
"""
_TRAIN = """\
examples:
  torchcream train array=line16 folder=trained
  torchcream train data.files=[labelled.npz] start_from=shipped learning_rate=3e-4 trainer.max_epochs=2

groups:
  array=paper|line16|own   network=default|tiny|subspace|own   data=simulated|imperfect   trainer=default|ddp

Add --cfg job to print every key. Running it again in the same folder resumes.
"""
_SIMULATE = f"""\
examples:
  torchcream simulate -o scene.npz
  torchcream simulate -o scene.npz array=line16 snr_db=0 scene.sources=3 trials=10 seed=1

groups:
{_SCENE_GROUPS}"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # argparse would take -30deg or -1e3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        """One line, which the usage of thirty flags would bury."""
        self.exit(2, f"torchcream: error: {printable(message)} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "torchcream", description="Wideband direction finding with beam-split and mutual-coupling calibration."
    )
    parser.add_argument("--version", action="version", version=f"torchcream {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        layout = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=layout, allow_abbrev=False
        )

    _add_estimate(command("estimate", "find the directions in captures or recordings", _METHODS))
    _add_calibrate(command("calibrate", "fit the array's coupling, gains or positions, and write a calibration"))
    _add_compare(command("compare", "run several methods side by side on your captures"))
    simulate = command("simulate", "write a simulated capture", _SIMULATE)
    simulate.add_argument("-o", "--output", required=True, metavar="CAPTURE", help="an .npz or .mat file")
    evaluate = command("evaluate", "compare estimators and the bound on simulated trials", _EVALUATE)
    evaluate.add_argument("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    for hydra in (simulate, evaluate, command("train", "train or fine-tune a network", _TRAIN)):
        hydra.add_argument("words", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    report = command("report", "write tables, figures and a page for a folder of results")
    report.add_argument("folder", metavar="FOLDER")
    return parser


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("words", nargs="+", metavar="FILE", help=".npz, .npy, .mat, HDF5, SigMF or audio files, or a folder of them")
    add("--sources", type=quantities.whole_number, metavar="K", help="number of sources (default: estimated)")
    add(
        "--method",
        type=quantities.method_name,
        choices=quantities.METHOD_NAMES,
        default=DEFAULT_METHOD,
        metavar="NAME",
        help=f"one of those below, or your own class, such as mine.MyMethod (default: {DEFAULT_METHOD})",
    )
    add(
        "--coupling",
        type=str.lower,
        choices=_CALIBRATION_MODELS,
        metavar="MODEL",
        help=f"what to fit within each capture: {', '.join(CAPTURE_COUPLINGS)} (default: auto)",
    )
    add(
        "--coefficients",
        type=quantities.whole_number,
        metavar="L",
        help="fix the number of banded coupling's coefficients, counting the leading 1",
    )
    add("--calibration", metavar="FILE", help="from torchcream calibrate, or a Touchstone file")
    _add_pattern(parser)
    add("--checkpoint", metavar="FILE", help="a trained network (default: the shipped one that fits)")
    add("--precision", choices=("single", "double"), default="single", help="of the bulk of the work (default: single)")

    scene = parser.add_argument_group("what you know of the scene")
    add = scene.add_argument
    _add_limits(add)
    add("--noise", metavar="FILE", help="a capture without sources, or its covariances")
    add("--channel-response", action="store_true", help="the snapshots are CSI or pilots: find each path and its delay")
    add = scene.add_mutually_exclusive_group().add_argument
    add("--near-field", action="store_const", const=True, help="fit each source's range (default: if the data need it)")
    add("--far-field", dest="near_field", action="store_const", const=False, help="assume plane waves")

    output = parser.add_argument_group("output")
    add = output.add_mutually_exclusive_group().add_argument
    add("--json", action="store_true", help="print one JSON document")
    add("--csv", action="store_true", help="print a flat table, with a row for each source")
    add = output.add_argument
    add(
        "--plot", metavar="FILE", help="draw the spectra of the first 6 captures, or with --window, each source's track"
    )
    add("--explain", action="store_true", help="list the explanations that were tried, with their probabilities")
    add(
        "--signals",
        metavar="FILE",
        help="write each source's signal: .npz or .mat; for a recording, .wav or .sigmf-meta",
    )
    _add_shared(parser)


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "words",
        nargs="+",
        metavar="FILE",
        help="captures of one array or a folder of them, a file of responses, or a Touchstone file",
    )
    add("-o", "--output", required=True, metavar="FILE")
    known: dict[str, Any] = {"type": quantities.angles_deg, "nargs": "+"}
    add("--azimuth", metavar="A", help="the known direction of each capture or each file, in order", **known)
    add("--elevation", metavar="E", help="likewise, or one value for all", **known)
    add(
        "--range",
        type=quantities.ranges_m,
        nargs="+",
        metavar="R",
        help="likewise, each source's distance from the array's centre, such as 2.5 or 80cm (default: far)",
    )
    _add_pattern(parser)
    add(
        "--coupling",
        type=str.lower,
        choices=_CALIBRATION_MODELS,
        default="auto",
        metavar="MODEL",
        help=f"{', '.join(_CALIBRATION_MODELS)} (default: auto, which keeps the best on held-out directions)",
    )
    add("--gain-phase", action="store_true", help="also fit each element's gain and phase")
    add("--position-errors", action="store_true", help="also fit the elements' positions")
    count = quantities.whole_number
    add("--coefficients", type=count, metavar="L", help="coefficients of the banded model (default: 5)")
    add("--sectors", type=count, default=1, metavar="S", help="sectors of azimuth for the banded model")
    add("--frequency-bins", type=count, metavar="F", help="fit this many frequencies (default: each subcarrier)")
    add("--blind", action="store_true", help="ignore the captures' known directions")
    add("--sources", type=count, metavar="K", help="in captures without known directions (default: estimated)")
    add("--plot", metavar="FILE", help="draw the error over direction before and after, and what was fitted")
    _add_shared(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("words", nargs="+", metavar="FILE", help="captures, or a folder of them")
    add(
        "--methods",
        type=quantities.method_names,
        default=_USUAL_METHODS,
        metavar="A,B,C",
        help=f"all, or any of {', '.join(METHODS)} and mine.MyMethod (default: {_USUAL_METHODS})",
    )
    add("--sources", type=quantities.whole_number, metavar="K", help="number of sources (default: each method counts)")
    add("--calibration", metavar="FILE", help="from torchcream calibrate, or a Touchstone file")
    add("--checkpoint", metavar="FILE", help="a trained network (default: the shipped one that fits)")
    _add_limits(add)
    add("-o", "--output", metavar="FOLDER", help="for the report (default: a new folder in outputs)")
    _add_shared(parser)


def _add_limits(add: Callable[..., object]) -> None:
    limits = {"type": quantities.angle_deg, "nargs": 2, "metavar": ("LOW", "HIGH")}
    add("--field-of-view", help="azimuths at which sources can be, in degrees", **limits)
    add("--elevation", help="elevations at which sources can be; 0 0 is the horizon", **limits)


def _add_pattern(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--pattern",
        type=str.lower,
        choices=("cosine", "cardioid", "dipole"),
        metavar="NAME",
        help="of each element: cosine, cardioid or dipole (default: the calibration's, or the same in all directions)",
    )
    parser.add_argument(
        "--boresights",
        type=quantities.angles_deg,
        nargs="+",
        metavar="A",
        help="the azimuth that each element faces (default: outwards on a ring, and otherwise to the front)",
    )


def _add_shared(parser: argparse.ArgumentParser) -> None:
    hertz, seconds, count = quantities.frequency_hz, quantities.time_s, quantities.whole_number
    add = parser.add_argument
    add(
        "--load-ohm",
        type=quantities.impedance_ohm,
        default=50,
        metavar="Z",
        help="load for a Touchstone file, such as 50 or 30-12j",
    )
    add("--device", default="auto", metavar="D", help="auto, cpu, cuda or cuda:N (default: auto)")

    add = parser.add_argument_group("what the file lacks, or gets wrong").add_argument
    add(
        "--variable",
        type=quantities.assignment,
        action="append",
        metavar="OURS=ITS",
        help="its name for an array, such as snapshots=Y or 'snapshots=frame_*'; repeatable",
    )
    add(
        "--axes",
        metavar="ORDER",
        help="of B (capture), M (subcarrier), P (channel) and T (time), such as PTM; RCT is a panel's rows and columns",
    )
    add("--raw", type=str.lower, metavar="TYPE", help="the file is bare samples of a SigMF type: cf32_le, ci16_le, cu8")
    add("--raw-channels", type=count, metavar="N", help="channels that are interleaved in each such file (default: 1)")
    add("--spacing", type=quantities.spacing, metavar="LENGTH", help="pitch of a line or panel: 0.05, 5cm or 0.5lambda")
    add("--positions", dest="positions_m", metavar="CSV", help="one element a row: y, or x,y,z, in metres")
    add("--carrier", dest="carrier_hz", type=hertz, metavar="HZ", help="centre of the band, such as 2.4GHz")
    add("--bandwidth", dest="bandwidth_hz", type=hertz, metavar="HZ", help="width that the subcarriers divide evenly")
    add("--rate", dest="rate_hz", type=hertz, metavar="HZ", help="time samples, or snapshots, in a second")
    add("--speed", dest="speed_mps", type=quantities.speed_mps, metavar="M/S", help="default: light, or 343 for sound")
    add("--conjugate", action="store_true", help="the data use the opposite phase sign")
    add("--switching", dest="switching_s", type=seconds, metavar="SECONDS", help="from one channel's turn to the next")
    add("--snapshot-count", type=count, metavar="T", help="snapshots behind covariances")

    add = parser.add_argument_group("which part of the file").add_argument
    add("--recording", metavar="NAME", help="one of a file's several recordings, by name or number")
    add("--channels", type=quantities.channels, metavar="LIST", help="counting from 0, such as 1-4 or 0,2,5-7")
    add("--band", dest="band_hz", type=hertz, nargs=2, metavar=("LOW_HZ", "HIGH_HZ"), help="use only these frequencies")
    add("--start", dest="start_s", type=seconds, metavar="SECONDS", help="skip this much")
    add("--duration", dest="duration_s", type=seconds, metavar="SECONDS", help="use only this much")
    add(
        "--window",
        dest="window_s",
        type=seconds,
        metavar="SECONDS",
        help="a capture for each window; snapshots without a --rate count as one a second",
    )
    add("--hop", dest="hop_s", type=seconds, metavar="SECONDS", help="from one window to the next (default: a window)")
    add(
        "--frame", type=count, metavar="SAMPLES", help="of a recording's Fourier transform (default: to suit the array)"
    )
