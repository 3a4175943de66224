cssm:
  _target_: torchcream.Cssm
  passes: 3
  forward_backward: false
  subarrays: 1  # more smooths the covariance over parts of a line
