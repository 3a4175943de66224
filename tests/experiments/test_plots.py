import shutil
import subprocess
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import NO_COUPLING
from matplotlib.figure import Figure

import torchcream as tc
from torchcream.experiments.latex import as_latex
from torchcream.experiments.plots import log_axis
from torchcream.experiments.spectra import wants_polar
from torchcream.experiments.style import styles_of
from torchcream.experiments.tables import number
from torchcream.methods import METHODS


def spectrum_of(shape, **angles):
    model = tc.make_array(shape=shape, elements=16, rows=4 if shape == "rectangle" else 1, subcarriers=2)
    snapshots = tc.simulate(model, tc.Scene(1, **angles), NO_COUPLING).snapshots[0]
    return tc.Capon(model)(snapshots, 1, spectrum=True)


def test_no_two_methods_share_a_colour_or_a_marker():
    styles = styles_of([*METHODS, *"abcdefg"]).values()
    assert len({style["color"] for style in styles}) == len({style["marker"] for style in styles}) == len(styles)


def test_numbers_are_plain():
    values = (0.282, 0.000134, 0.0996, 24.4, 1234.5, 0, 3e-9, np.nan)
    assert [number(value) for value in values] == ["0.28", "0.00013", "0.10", "24", "1234", "0", "3.0e-09", "-"]


def test_a_sweep_of_lists_sorts_as_numbers_and_draws_onto_given_axes(tmp_path):
    words = ["array=line16", "array.subcarriers=2", "trials=2", "estimators=[bsc,capon]"]
    records = tc.run_sweep(*words, "scene.azimuth_deg=[10,40],[-5,40],[2,40],[-30,40]", folder=tmp_path)
    assert [record["scene.azimuth_deg"] for record in records[::2]] == ["[-30, 40]", "[-5, 40]", "[2, 40]", "[10, 40]"]
    ax = Figure().add_subplot()
    assert tc.plot_results(tmp_path, "median_deg", ax=ax) is ax
    first, second = ax.lines
    assert second.get_ydata().tolist() == [record["median_deg"] for record in records[1::2]]
    assert (first.get_xdata() < second.get_xdata()).all()
    assert "minimum-variance" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("shape", ["circle", "rectangle"])
def test_a_map_is_whole_and_highest_at_the_source(shape):
    found = spectrum_of(shape, azimuth_deg=[40], elevation_deg=[25])
    assert wants_polar(found) == (shape == "circle")
    (mesh,) = tc.plot_spectrum(found, ax=Figure().add_subplot(polar=shape == "circle")).collections
    shades = mesh.get_array().ravel()
    assert np.isfinite(shades.filled(np.nan)).all()
    place = mesh.get_coordinates().reshape(-1, 2)[shades.argmax()].tolist()
    assert place == pytest.approx([np.deg2rad(40), 65] if shape == "circle" else [40, 25], rel=0.03)


def test_a_spectrum_shows_the_angle_its_bar_its_range_and_its_reliability():
    fields = {"azimuth_deg": 20.0312, "azimuth_std_deg": 0.02, "range_m": 0.62, "range_std_m": 0.05, "reliable": True}
    found = replace(spectrum_of("line"), **{name: torch.tensor([value]) for name, value in fields.items()})

    def legend(estimate):
        return tc.plot_spectrum(estimate, ax=Figure().add_subplot()).get_legend().get_texts()[0].get_text()

    assert legend(found) == "0: 20.031 ± 0.020°, 0.620 ± 0.050 m away, reliable"
    assert legend(replace(found, reliable=torch.tensor([False]))).endswith("not reliable")
    with pytest.raises(tc.OptionError, match="spectrum=True"):
        legend(replace(found, spectrum=None))


def test_two_spectra_share_their_axes_and_the_legend_explains_them():
    capon, ax = spectrum_of("line"), Figure().add_subplot()
    deep = replace(capon, spectrum=capon.spectrum**2, azimuth_std_deg=torch.tensor([0.1]))
    tc.plot_spectrum(deep, method="joint", ax=ax)
    tc.plot_spectrum(capon, method="capon", ax=ax)
    assert ax.get_ylim()[0] < ax.lines[0].get_ydata().min()
    assert [text.get_text() for text in ax.get_legend().get_texts()][::2] == ["joint", "capon"]
    assert "one standard error" in ax.get_legend().get_title().get_text()


@pytest.mark.parametrize("limits", [(0.105, 0.44), (0.11, 0.19), (0.55, 1.9), (0.21, 4)])
def test_a_short_logarithmic_axis_has_several_labels(limits):
    ax = Figure().add_subplot()
    log_axis(ax.yaxis)
    ax.set_ylim(limits)
    shown = [text for text in ax.get_yticklabels(which="both") if limits[0] <= text.get_position()[1] <= limits[1]]
    assert len({text.get_text() for text in shown} - {""}) >= 3


def test_a_source_behind_a_line_stands_on_its_peak():
    found = replace(spectrum_of("line", azimuth_deg=[40]), azimuth_deg=torch.tensor([140.0]))
    azimuth_deg, level_db = tc.plot_spectrum(found, ax=Figure().add_subplot()).lines[0].get_data()
    assert azimuth_deg[level_db == 0].tolist() == pytest.approx([40, 140], abs=0.1)


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="no pdflatex")
def test_the_latex_table_compiles_and_fits_a_page(tmp_path):
    names = ["joint", "θ-Ω café", "[=<b>_$x^$&%#~\\", "方法", "a_very_long_name_without_any_space_in_it"]
    points = [{"snr_db": snr, "scene.azimuth_deg": "[-20, 30]"} for snr in range(12)]
    rows = [defaultdict(lambda: 0.0000123, point=point, method=name) for point in points for name in names[:4]]
    rows.append(defaultdict(lambda: 1234.5, point=points[-1], method=names[-1], outlier_rate=1.0, miss_rate=1.0))
    for row in rows:
        row["false_sources"] = 0.25
    (tmp_path / "report.tex").write_text(as_latex(rows, list(points[0])), encoding="ascii")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{report}\end{document}")
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_a_sweeps_points_stand_at_their_values():
    figures = {"rmse_deg": 0.1, "median_deg": 0.1}
    records = [{"snr_db": snr, "method": method} | figures for snr in (-20, 0, 30) for method in ("a", "b", "joint")]
    ax = tc.plot_results(records, "median_deg", ax=Figure().add_subplot())
    assert [line.get_xdata().tolist() for line in ax.lines] == [[-20, 0, 30]] * 3
    assert len({line.get_markersize() for line in ax.lines}) == 3


@pytest.mark.parametrize("rf_chains", [None, 4])
def test_the_defaults_spectrum_peaks_at_its_answers(rf_chains):
    model = tc.make_array(elements=16, subcarriers=4, rf_chains=rf_chains)
    trials = tc.simulate(model, tc.Scene(azimuth_deg=[-65, 20], snr_db=30), tc.Dipoles())
    found = tc.Joint(model)(trials.snapshots[0], 2, spectrum=True)
    for angle in found.azimuth_deg:
        near = (found.spectrum_azimuth_deg - angle).abs() < 5
        assert found.spectrum_azimuth_deg[near][found.spectrum[near].argmax()] == pytest.approx(float(angle), abs=0.02)
