# @package _global_
# All model-based methods against SNR, with angles in ±60°.
trials: 200
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      snr_db: -30,-20,-15,-10,0,10,20,30,40
