# A module of your own. It is built from the ArrayModel and the keys that you add with +network.KEY=VALUE.
_target_: ???
