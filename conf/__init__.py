"""Hydra configs, shipped as `torchcream.conf`."""
