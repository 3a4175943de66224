"""The commands and their flags."""

import argparse
import re
from functools import partial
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
    _add(simulate, "-o --output CAPTURE", "an .npz or .mat file", required=True)
    evaluate = command("evaluate", "compare estimators and the bound on simulated trials", _EVALUATE)
    _add(evaluate, "-m --multirun", "sweep over comma-separated values")
    for hydra in (simulate, evaluate, command("train", "train or fine-tune a network", _TRAIN)):
        hydra.add_argument("words", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    report = command("report", "write tables, figures and a page for a folder of results")
    report.add_argument("folder", metavar="FOLDER")
    return parser


def _add(group: Any, usage: str, summary: str | None, reader: Any = None, **options: Any) -> None:
    """Add a flag, written as its help shows it. `reader` turns the text of each value into the value.

    "--json" is a switch, "--band LOW HIGH" takes two values, and "--range R ..." takes one or more.
    """
    flags = [word for word in usage.split() if word.startswith("-")]
    values = usage.split()[len(flags) :]
    if not values:
        options.setdefault("action", "store_true")
    elif len(values) == 1:
        options |= {"type": reader, "metavar": values[0]}
    elif values[-1] == "...":
        options |= {"type": reader, "metavar": values[0], "nargs": "+"}
    else:
        options |= {"type": reader, "metavar": tuple(values), "nargs": len(values)}
    group.add_argument(*flags, help=summary, **options)


def _add_files(parser: argparse.ArgumentParser, summary: str) -> None:
    parser.add_argument("words", nargs="+", metavar="FILE", help=summary)


def _add_estimate(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, ".npz, .npy, .mat, HDF5, SigMF or audio files, or a folder of them")
    add, count = partial(_add, parser), quantities.whole_number
    add("--sources K", "number of sources (default: estimated)", count)
    methods = f"one of those below, or your own class, such as mine.MyMethod (default: {DEFAULT_METHOD})"
    add("--method NAME", methods, quantities.method_name, choices=quantities.METHOD_NAMES, default=DEFAULT_METHOD)
    models = f"what to fit within each capture: {', '.join(CAPTURE_COUPLINGS)} (default: auto)"
    add("--coupling MODEL", models, str.lower, choices=_CALIBRATION_MODELS)
    add("--coefficients L", "fix the number of banded coupling's coefficients, counting the leading 1", count)
    add("--calibration FILE", "from torchcream calibrate, or a Touchstone file")
    _add_pattern(parser)
    add("--checkpoint FILE", "a trained network (default: the shipped one that fits)")
    precision = "of the bulk of the work (default: single)"
    add("--precision {single,double}", precision, choices=("single", "double"), default="single")

    scene = parser.add_argument_group("what you know of the scene")
    _add_limits(scene)
    _add(scene, "--noise FILE", "a capture without sources, or its covariances")
    _add(scene, "--channel-response", "the snapshots are CSI or pilots: find each path and its delay")
    add = partial(_add, scene.add_mutually_exclusive_group(), action="store_const", dest="near_field")
    add("--near-field", "fit each source's range (default: if the data need it)", const=True)
    add("--far-field", "assume plane waves", const=False)

    output = parser.add_argument_group("output")
    add = partial(_add, output.add_mutually_exclusive_group())
    add("--json", "print one JSON document")
    add("--csv", "print a flat table, with a row for each source")
    add = partial(_add, output)
    add("--plot FILE", "draw the spectra of the first 6 captures, or with --window, each source's track")
    add("--explain", "list the explanations that were tried, with their probabilities")
    add("--signals FILE", "write each source's signal: .npz or .mat; for a recording, .wav or .sigmf-meta")
    _add_shared(parser)


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, "captures of one array or a folder of them, a file of responses, or a Touchstone file")
    add, count = partial(_add, parser), quantities.whole_number
    add("-o --output FILE", None, required=True)
    add("--azimuth A ...", "the known direction of each capture or each file, in order", quantities.angles_deg)
    add("--elevation E ...", "likewise, or one value for all", quantities.angles_deg)
    distance = "likewise, each source's distance from the array's centre, such as 2.5 or 80cm (default: far)"
    add("--range R ...", distance, quantities.ranges_m)
    _add_pattern(parser)
    models = f"{', '.join(_CALIBRATION_MODELS)} (default: auto, which keeps the best on held-out directions)"
    add("--coupling MODEL", models, str.lower, choices=_CALIBRATION_MODELS, default="auto")
    add("--gain-phase", "also fit each element's gain and phase")
    add("--position-errors", "also fit the elements' positions")
    add("--coefficients L", "coefficients of the banded model (default: 5)", count)
    add("--sectors S", "sectors of azimuth for the banded model", count, default=1)
    add("--frequency-bins F", "fit this many frequencies (default: each subcarrier)", count)
    add("--blind", "ignore the captures' known directions")
    add("--sources K", "in captures without known directions (default: estimated)", count)
    add("--plot FILE", "draw the error over direction before and after, and what was fitted")
    _add_shared(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    _add_files(parser, "captures, or a folder of them")
    add = partial(_add, parser)
    methods = f"all, or any of {', '.join(METHODS)} and mine.MyMethod (default: {_USUAL_METHODS})"
    add("--methods A,B,C", methods, quantities.method_names, default=_USUAL_METHODS)
    add("--sources K", "number of sources (default: each method counts)", quantities.whole_number)
    add("--calibration FILE", "from torchcream calibrate, or a Touchstone file")
    add("--checkpoint FILE", "a trained network (default: the shipped one that fits)")
    _add_limits(parser)
    add("-o --output FOLDER", "for the report (default: a new folder in outputs)")
    _add_shared(parser)


def _add_limits(group: Any) -> None:
    _add(group, "--field-of-view LOW HIGH", "azimuths at which sources can be, in degrees", quantities.angle_deg)
    _add(group, "--elevation LOW HIGH", "elevations at which sources can be; 0 0 is the horizon", quantities.angle_deg)


def _add_pattern(parser: argparse.ArgumentParser) -> None:
    pattern = "of each element: cosine, cardioid or dipole (default: the calibration's, or the same in all directions)"
    _add(parser, "--pattern NAME", pattern, str.lower, choices=("cosine", "cardioid", "dipole"))
    facing = "the azimuth that each element faces (default: outwards on a ring, and otherwise to the front)"
    _add(parser, "--boresights A ...", facing, quantities.angles_deg)


def _add_shared(parser: argparse.ArgumentParser) -> None:
    hertz, seconds, count = quantities.frequency_hz, quantities.time_s, quantities.whole_number
    add = partial(_add, parser)
    add("--load-ohm Z", "load for a Touchstone file, such as 50 or 30-12j", quantities.impedance_ohm, default=50)
    add("--device D", "auto, cpu, cuda or cuda:N (default: auto)", default="auto")

    add = partial(_add, parser.add_argument_group("what the file lacks, or gets wrong"))
    variable = "its name for an array, such as snapshots=Y or 'snapshots=frame_*'; repeatable"
    add("--variable OURS=ITS", variable, quantities.assignment, action="append")
    axes = "of B (capture), M (subcarrier), P (channel) and T (time), such as PTM; RCT is a panel's rows and columns"
    add("--axes ORDER", axes)
    add("--raw TYPE", "the file is bare samples of a SigMF type: cf32_le, ci16_le, cu8", str.lower)
    add("--raw-channels N", "channels that are interleaved in each such file (default: 1)", count)
    add("--spacing LENGTH", "pitch of a line or panel: 0.05, 5cm or 0.5lambda", quantities.spacing)
    add("--positions CSV", "one element a row: y, or x,y,z, in metres", dest="positions_m")
    add("--carrier HZ", "centre of the band, such as 2.4GHz", hertz, dest="carrier_hz")
    add("--bandwidth HZ", "width that the subcarriers divide evenly", hertz, dest="bandwidth_hz")
    add("--rate HZ", "time samples, or snapshots, in a second", hertz, dest="rate_hz")
    add("--speed M/S", "default: light, or 343 for sound", quantities.speed_mps, dest="speed_mps")
    add("--conjugate", "the data use the opposite phase sign")
    add("--switching SECONDS", "from one channel's turn to the next", seconds, dest="switching_s")
    add("--snapshot-count T", "snapshots behind covariances", count)

    add = partial(_add, parser.add_argument_group("which part of the file"))
    add("--recording NAME", "one of a file's several recordings, by name or number")
    add("--channels LIST", "counting from 0, such as 1-4 or 0,2,5-7", quantities.channels)
    add("--band LOW_HZ HIGH_HZ", "use only these frequencies", hertz, dest="band_hz")
    add("--start SECONDS", "skip this much", seconds, dest="start_s")
    add("--duration SECONDS", "use only this much", seconds, dest="duration_s")
    window = "a capture for each window; snapshots without a --rate count as one a second"
    add("--window SECONDS", window, seconds, dest="window_s")
    add("--hop SECONDS", "from one window to the next (default: a window)", seconds, dest="hop_s")
    add("--frame SAMPLES", "of a recording's Fourier transform (default: to suit the array)", count)
