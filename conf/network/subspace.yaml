_target_: torchcream.learned.subspace_net.SubspaceNetwork
width: 96
matrices: 20
