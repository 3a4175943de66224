defaults:
  - _self_
  - array: paper
  - scene: paper
  - coupling: paper

snr_db: 10.0
trials: 1
seed: 0
