# One Slurm array task for each point. Needs the slurm extra.
defaults:
  - submitit_slurm
  - _self_

timeout_min: 120
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 16
partition: null
array_parallelism: 16
