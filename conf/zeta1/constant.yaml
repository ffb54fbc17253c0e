# The step size of xi, held constant.
defaults: [power, _self_]
power: 0
