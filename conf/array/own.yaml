# Your own array: that of a capture, or positions and a band.
_target_: torchcream.experiments.arrays.own_array
file: null  # a capture, whose positions, frequencies and combiner are used
positions_m: null  # or a list of y or of [x, y, z], or a CSV file
carrier_hz: null
bandwidth_hz: 0.0
subcarriers: 1
speed_mps: 299792458.0
