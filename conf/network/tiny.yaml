defaults:
  - default
  - _self_

map_width: 16
head_width: 32
passes: 1
