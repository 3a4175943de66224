# A channel's response, in which each path has one amplitude and one delay across the band.
defaults:
  - paper
  - _self_

signal: paths
sources: 4
snapshots: 16
min_separation: 0.1
delay_s: null  # fixed delays instead of random ones
delay_gap_cells: 1.0  # each path follows the last by one to two times this, in units of 1/bandwidth
snapshot_timing_std_s: 0.0  # each snapshot's own timing error
snapshot_phase_std_deg: 0.0  # and its own phase
