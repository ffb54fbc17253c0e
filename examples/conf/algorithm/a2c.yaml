# Advantage actor-critic.
_target_: examples.own_algorithm.A2C
episodes: 200  # The episodes of a batch.
largest_gradient: 0.5  # The gradient's norm is clipped to this.
