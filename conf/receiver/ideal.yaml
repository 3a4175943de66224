_target_: torchcream.Receiver
gain_std_db: 0.0
phase_std_deg: 0.0
delay_std_cycles: 0.0  # in periods of the band's mean frequency
noise_std_db: 0.0  # spread of the channels' noise levels
noise_correlation: 0.0  # between the closest elements
offset: 0.0  # RMS of a constant in each channel, over that of the noise
strength: 1.0  # a factor on the gain, phase and delay errors
seed: null  # a number gives all trials the same receiver
