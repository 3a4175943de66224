defaults:
  - _self_
  - array: paper
  - scene: paper
  - coupling: paper
  - receiver: ideal
  - estimators: [music, bsc, mcc, cream, joint]
  - experiment: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

snr_db: 10.0
trials: 100
seed: 0
bound: deterministic  # deterministic, known-coupling or stochastic
calibration: null  # a file that the methods and the bound are given
count_sources: false  # leave the number of sources to the methods, and score it
batch_size: 16
device: auto
folder: outputs/${now:%Y-%m-%d_%H-%M-%S}

hydra:
  run:
    dir: ${folder}
  sweep:
    dir: ${folder}
    subdir: .
  output_subdir: null
  callbacks:
    report:
      _target_: torchcream.experiments.sweep.ReportAtEnd
