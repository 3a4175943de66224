# The positions and frequencies of coupling=solved.
_target_: torchcream.simulation.solved.solved_model
file: ${coupling.file}
