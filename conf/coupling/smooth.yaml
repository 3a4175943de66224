defaults:
  - paper
  - _self_

kind: smooth
