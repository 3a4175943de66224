# Real arrays and hard scenes: dipoles, channel errors, coherent sources and few snapshots.
defaults:
  - simulated
  - _self_

snr_spread_db: 17.5
variations:
  sources: [1, 2, 2, 3]
  signal: [passive]
  correlation: [0.0, 0.0, 0.0, 1.0]
  snapshots: [5, 100, 100]
couplings:
  - {kind: none}
  - {kind: dipoles}
  - {kind: dipoles}
  - {kind: dipoles, length_wavelengths: 0.48}
  - {kind: independent}
  - {kind: smooth, strength: 0.5}
receivers:
  - {}
  - {}
  - {gain_std_db: 0.9, phase_std_deg: 10.0}
