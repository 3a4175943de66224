norm-music:
  _target_: torchcream.NormMusic
  forward_backward: false
  subarrays: 1  # more smooths the covariance over parts of a line
