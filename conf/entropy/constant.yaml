# The temperature of the entropy bonus, held constant.
defaults: [power, _self_]
power: 0
