"""Redraw the paper's two figures: the three panels of spectra, and RMSE against SNR with the bound."""

import argparse
from pathlib import Path

import torchcream as tc
from torchcream.experiments import sweep
from torchcream.experiments.style import figure, style_of

PANELS = {
    "music": "(a) No calibration",
    "bsc": "(b) Beam split calibrated",
    "cream": "(c) Beam split and coupling calibrated",
}
AZIMUTH_DEG = 60.0


def draw_spectra(*paths: Path) -> None:
    model = tc.make_array(subcarriers=11)
    capture = tc.simulate(model, tc.Scene(sources=1, azimuth_deg=[AZIMUTH_DEG], snr_db=10))[0].capture(model)
    with figure((9, 3), *paths) as drawing:
        for plot, (method, title) in zip(drawing.subplots(1, 3, sharey=True), PANELS.items(), strict=True):
            found = tc.estimate(capture, 1, method, spectrum=True)
            assert found.spectrum is not None and found.subcarrier_spectra is not None
            azimuth_deg = found.spectrum_azimuth_deg
            plot.plot(azimuth_deg, 10 * found.subcarrier_spectra.T.log10(), color="#a8a8a8", linewidth=0.6)
            plot.lines[0].set_label("each subcarrier")
            plot.plot(
                azimuth_deg, 10 * found.spectrum.log10(), color=style_of(method)["color"], label=f"{method}: their sum"
            )
            plot.axvline(AZIMUTH_DEG, color="k", linestyle=":", linewidth=0.8, label="source")
            plot.set(
                xlim=(48, 66),
                xlabel="Azimuth (°)",
                title=f"{title}\nerror {found.azimuth_deg.item() - AZIMUTH_DEG:.2g}°",
            )
            plot.legend(loc="upper left", fontsize=8)
        drawing.axes[0].set_ylabel("Pseudo-spectrum (dB)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*", help="for torchcream evaluate, such as trials=20")
    options = parser.parse_args()
    draw_spectra(options.folder / "spectra.png", options.folder / "spectra.pdf")
    sweep.main(["experiment=snr_paper", f"folder='{options.folder}'", *options.overrides])


if __name__ == "__main__":
    main()
