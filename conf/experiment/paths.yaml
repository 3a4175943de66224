# @package _global_
# Angle and delay of four paths against their bounds.
defaults:
  - override /scene: paths
  - override /coupling: none
  - override /estimators: [joint-paths]

trials: 48
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      snr_db: 0,10,20,30
