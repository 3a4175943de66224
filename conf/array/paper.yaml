_target_: torchcream.make_array
shape: line  # line, rectangle or circle
elements: 128
rows: 1
spacing_wavelengths: 0.5  # at the highest subcarrier
carrier_hz: 300.0e9
bandwidth_hz: 30.0e9
subcarriers: 64
rf_chains: 8  # elements per subarray of the combiner; null for no combiner
outputs: null  # fewer combiner outputs than elements
combiner_seed: 0
speed_mps: 299792458.0
