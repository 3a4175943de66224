learned:
  _target_: torchcream.Learned
  checkpoint: null
