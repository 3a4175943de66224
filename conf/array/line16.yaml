defaults:
  - paper
  - _self_

elements: 16
subcarriers: 16
rf_chains: null
