# The Slurm launcher's path, with processes on this machine in place of a cluster. All points run at once.
defaults:
  - submitit_local
  - _self_

timeout_min: 120
