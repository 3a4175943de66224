# @package _global_
# Dipoles behind channels whose errors grow from none to 30° and 2.7 dB RMS.
defaults:
  - override /array: line16
  - override /coupling: dipoles
  - override /receiver: channels
  - override /estimators: [bsc, cream, joint]

snr_db: 20.0
scene:
  signal: passive
  min_beamwidths: 1.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      receiver.strength: 0,0.1,0.3,1,2,3
