"""Angle and delay of four paths over their bounds: `python scripts/paths.py [TRIALS] [OVERRIDES...]`."""

import sys

from common import print_table, summaries_of

# A Wi-Fi card, each of whose packets has a timing error and a phase of its own.
THREE = (
    "array=line16 array.elements=3 array.subcarriers=30 array.carrier_hz=5.32e9 array.bandwidth_hz=37.5e6 "
    "scene.snapshot_timing_std_s=20e-9 scene.snapshot_phase_std_deg=180"
)
SETTINGS = {
    "three antennas": f"{THREE} coupling=none",
    "the paper's, no coupling": "coupling=none",
    "the paper's, with its coupling": "coupling=paper",
    "the paper's, with smooth coupling": "coupling=smooth",
}

if __name__ == "__main__":
    trials, overrides = int(sys.argv[1]) if sys.argv[1:] else 32, " ".join(sys.argv[2:])
    rows = []
    for name, words in SETTINGS.items():
        row = {"array": name}
        for snr_db in (0, 10, 20, 30):
            (found,) = summaries_of(
                f"scene=paths {words} snr_db={snr_db} {overrides}", ["joint-paths"], trials
            ).values()
            # A delay whose bound is infinite has no ratio.
            ratios = (found["error_over_bound"], found["delay_error_over_bound"])
            row[f"{snr_db} dB"] = "; ".join(f"{ratio:.2f}" if ratio > 0 else "-" for ratio in ratios)
        rows.append(row)
    print_table(rows)
