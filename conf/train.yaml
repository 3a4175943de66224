defaults:
  - _self_
  - array: paper
  - scene: paper90
  - coupling: null  # a choice here replaces the mixture in data.couplings
  - receiver: null  # and here that in data.receivers
  - network: default
  - data: simulated
  - trainer: default
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

snr_db: 2.5  # the middle of the range; data.snr_spread_db is its half-width
seed: 0
learning_rate: 3.0e-3
weight_decay: 0.01
patience: 10  # epochs without a better validation loss before training stops
start_from: null  # a checkpoint to fine-tune, or "shipped"
folder: outputs/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  run:
    dir: ${folder}
  output_subdir: null
