capon:
  _target_: torchcream.Capon
  loading: 1.0e-3  # as a share of the mean power of a channel
  forward_backward: false
  subarrays: 1  # more smooths the covariance over parts of a line
