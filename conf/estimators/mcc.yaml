mcc:
  _target_: torchcream.CreamMusic
  beam_split: false
  band: null
  whiten: true
  sectors: null
  tolerance: 1.0e-4
  max_iterations: 50
