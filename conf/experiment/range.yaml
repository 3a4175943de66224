# @package _global_
# Near sources in the paper's scene, whose far field begins at 7.7 m.
defaults:
  - override /estimators: [bsc, joint]

trials: 48
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scene.range_m: 0.3,1,2,5
      snr_db: 0,30
