beamformer:
  _target_: torchcream.Beamformer
