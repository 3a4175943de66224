# @package _global_
# Resolution of two close sources. The beamwidth is 0.9°.
defaults:
  - override /estimators: [bsc, joint]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scene.separation_deg: 0.02,0.05,0.1,0.2,0.3,1
      snr_db: -20,-10,10
