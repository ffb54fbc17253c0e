# A perceptron that remembers the episode's observations and its own actions, for any kind of action.
_target_: cvar_torch.policies.recurrent
budget_aware: true  # Whether the policy sees the risk cost spent so far.
hidden: null  # The widths of the hidden layers, as in [128,128].
activation: null  # relu, tanh or silu.
std: null  # For Box actions, as in policy=gaussian.
