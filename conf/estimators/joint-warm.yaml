joint-warm:
  _target_: torchcream.WarmStart
  checkpoint: null
  solver:
    _target_: torchcream.Joint
    _partial_: true
