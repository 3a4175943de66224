defaults:
  - ideal
  - _self_

noise_std_db: 3.0
