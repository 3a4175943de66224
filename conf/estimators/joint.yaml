joint:
  _target_: torchcream.Joint
  band: null
  max_iterations: 50
