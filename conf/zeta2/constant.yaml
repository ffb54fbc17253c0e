# The step size of psi, held constant.
defaults: [power, _self_]
power: 0
