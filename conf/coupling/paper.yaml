_target_: torchcream.RandomCoupling
kind: independent  # a new phase for each subcarrier, source and lag
strength: 1.0
magnitudes: [[0.85, 0.8, 0.4, 0.2], [0.9, 0.75, 0.45, 0.25]]
