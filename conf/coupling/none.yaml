defaults:
  - paper
  - _self_

kind: none
