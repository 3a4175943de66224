_target_: torchcream.learned.network.DirectionNetwork
band: 5
map_width: 40
head_width: 128
passes: 2
