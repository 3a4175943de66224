bsc:
  _target_: torchcream.CreamMusic
  beam_split: true
  band: 1
  whiten: true
