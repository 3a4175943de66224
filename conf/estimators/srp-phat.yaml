srp-phat:
  _target_: torchcream.SrpPhat
