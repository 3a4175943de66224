"""Trained networks, installed as `torchcream.checkpoints`."""
