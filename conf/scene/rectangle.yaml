defaults:
  - paper
  - _self_

elevation_range_deg: [-40.0, 40.0]
