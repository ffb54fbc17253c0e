# Logits from a table, or linear in the features.
_target_: cvar_torch.policies.Softmax
budget_aware: true  # Whether the policy sees the risk cost spent so far.
tabular: null  # By default true for Discrete observations.
