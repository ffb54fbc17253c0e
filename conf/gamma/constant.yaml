# The step size of theta, held constant.
defaults: [power, _self_]
power: 0
