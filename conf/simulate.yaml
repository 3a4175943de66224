defaults:
  - _self_
  - array: paper
  - scene: paper
  - coupling: paper
  - receiver: ideal

snr_db: 10.0
trials: 1
seed: 0
