tops:
  _target_: torchcream.Tops
