"""Hydra configs, installed as `torchcream.conf`."""
