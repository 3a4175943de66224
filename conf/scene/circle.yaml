defaults:
  - paper
  - _self_

azimuth_range_deg: [-180.0, 180.0]
elevation_range_deg: [10.0, 60.0]
