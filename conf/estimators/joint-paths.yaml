joint-paths:
  _target_: torchcream.Joint
  channel_response: true
