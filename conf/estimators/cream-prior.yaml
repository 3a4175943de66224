# The ablation of cream-warm: a fixed prior at zero coupling, and no network.
cream-prior:
  _target_: torchcream.CreamMusic
  tolerance: 1.0e-4
  max_iterations: 50
  prior_std: [0.875, 0.775, 0.425, 0.225]  # the paper's magnitudes
