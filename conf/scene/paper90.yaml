defaults:
  - paper
  - _self_

azimuth_range_deg: [-90.0, 90.0]
