cream-warm:
  _target_: torchcream.WarmStart
  checkpoint: null
  solver:
    _target_: torchcream.CreamMusic
    _partial_: true
    tolerance: 1.0e-4
    max_iterations: 50
