music:
  _target_: torchcream.CreamMusic
  beam_split: false
  band: 1
  whiten: true
