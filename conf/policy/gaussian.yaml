# A Gaussian around a multi-layer perceptron, for Box actions.
_target_: cvar_torch.policies.Gaussian
budget_aware: true  # Whether the policy sees the risk cost spent so far.
hidden: null  # The widths of the hidden layers, as in [128,128].
activation: null  # relu, tanh or silu.
std: null  # The first standard deviation, and the largest between bounds, in units where the bounds are -1 and 1.
