# Convolutions over each picture, joined with the observation's other parts, for any kind of action.
_target_: cvar_torch.policies.cnn
budget_aware: true  # Whether the policy sees the risk cost spent so far.
hidden: null  # The widths of the hidden layers after the convolutions, as in [128,128].
activation: null  # Of those layers: relu, tanh or silu.
std: null  # For Box actions, as in policy=gaussian.
