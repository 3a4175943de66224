esprit:
  _target_: torchcream.Esprit
  forward_backward: false
  subarrays: 1  # more smooths the covariance over parts of a line
