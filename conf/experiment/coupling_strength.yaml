# @package _global_
# Coupling from none to one and a half times what the networks were trained on.
defaults:
  - override /estimators: [bsc, cream, joint, learned, cream-warm]

snr_db: 0.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      coupling.strength: 0,0.25,0.5,1,1.5
