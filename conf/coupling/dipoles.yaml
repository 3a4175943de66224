# Loaded wire dipoles along z, from their mutual impedances.
_target_: torchcream.Dipoles
load_ohm: 50.0
length_wavelengths: 0.5  # at the highest subcarrier
radius_wavelengths: 0.001
