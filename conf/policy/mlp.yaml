# Logits from a multi-layer perceptron.
_target_: cvar_torch.policies.MLP
budget_aware: true  # Whether the policy sees the risk cost spent so far.
hidden: null  # The widths of the hidden layers, as in [128,128].
activation: null  # relu, tanh or silu.
