defaults:
  - ideal
  - _self_

noise_correlation: 0.5
