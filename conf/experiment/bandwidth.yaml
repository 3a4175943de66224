# @package _global_
# Beam split grows with the bandwidth.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      array.bandwidth_hz: 1e9,3e9,10e9,30e9,60e9
