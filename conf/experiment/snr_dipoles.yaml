# @package _global_
# Accuracy against SNR on a line of 16 coupled dipoles.
defaults:
  - override /array: line16
  - override /coupling: dipoles
  - override /estimators: [bsc, cream, joint]

scene:
  signal: passive
  min_beamwidths: 1.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      snr_db: -20,-10,0,10,20,30,40
