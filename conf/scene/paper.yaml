# The paper's scene, with angles in ±60°, where the bound in degrees is finite.
_target_: torchcream.Scene
sources: 2
snapshots: 100
snr_db: ${snr_db}
snr_spread_db: 0.0
signal: echo  # echo, precoded-echo or passive
rf_chains: 8  # rank of the precoded probing signal
azimuth_range_deg: [-60.0, 60.0]
elevation_range_deg: [0.0, 0.0]
min_separation: 0.04  # in direction cosines
min_beamwidths: 0.0  # the same in beamwidths of the array
azimuth_deg: null  # fixed angles instead of random ones
elevation_deg: null
first_azimuth_range_deg: null
separation_deg: null  # of the second source from the first
range_m: null  # of every source, or a list; null is far
range_limits_m: null  # the nearest and farthest of random ranges
powers_db: null
correlation: 0.0  # between passive sources
