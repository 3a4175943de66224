root-music:
  _target_: torchcream.RootMusic
  passes: 2
  forward_backward: false
  subarrays: 1  # more smooths the covariance over parts of a line
