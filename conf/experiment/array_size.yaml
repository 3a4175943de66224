# @package _global_
# Accuracy against the number of elements.
defaults:
  - override /estimators: [bsc, cream, joint]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      array.elements: 16,32,64,128,256
