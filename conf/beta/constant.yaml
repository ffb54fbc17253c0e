# The step size of lambda, held constant.
defaults: [power, _self_]
power: 0
