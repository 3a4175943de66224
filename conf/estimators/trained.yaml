# A network of your own, from torchcream train network=own.
trained:
  _target_: torchcream.Trained
  network: ???  # its class, such as mine.Network
  checkpoint: ???
