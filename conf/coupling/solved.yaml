# @package _global_
# Responses from a field solver or a measurement. The array comes from the same file.
defaults:
  - override /array: solved

coupling:
  _target_: torchcream.SolvedArray
  file: ???
