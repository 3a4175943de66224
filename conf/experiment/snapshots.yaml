# @package _global_
# Accuracy against the number of snapshots.
defaults:
  - override /estimators: [bsc, cream, joint]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scene.snapshots: 5,10,20,50,100,200
