defaults:
  - paper
  - _self_

shape: rectangle
elements: 256
rows: 16
