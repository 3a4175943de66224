subspace-net:
  _target_: torchcream.SubspaceNet
  checkpoint: null
