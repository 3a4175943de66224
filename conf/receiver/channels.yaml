defaults:
  - ideal
  - _self_

gain_std_db: 0.9
phase_std_deg: 10.0
