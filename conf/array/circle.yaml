defaults:
  - paper
  - _self_

shape: circle
elements: 32
rf_chains: null
