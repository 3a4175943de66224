defaults:
  - ideal
  - _self_

offset: 1.0
