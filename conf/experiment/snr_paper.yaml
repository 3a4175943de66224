# @package _global_
# The paper's second figure, with its angles in ±90°.
defaults:
  - override /scene: paper90

trials: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      snr_db: -30,-20,-10,0,10,20,30
