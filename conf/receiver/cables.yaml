defaults:
  - ideal
  - _self_

gain_std_db: 0.9
delay_std_cycles: 0.03
