# @package _global_
# Learned against model-based methods, with the ablation of the warm start.
defaults:
  - override /estimators: [music, bsc, mcc, cream, cream-prior, cream-warm, learned, joint]

trials: 200
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      snr_db: -25,-20,-10,0,10,30
