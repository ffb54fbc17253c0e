# The one that suits: cnn for uint8 pictures, gaussian for Box actions, softmax for Discrete observations, otherwise mlp.
_target_: null  # Your own nn.Module, built as Module(spec, **the other policy.KEY settings).
budget_aware: true  # Whether the policy sees the risk cost spent so far.
