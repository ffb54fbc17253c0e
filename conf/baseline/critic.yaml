# Cost-to-go credit, with learned values of both costs.
_target_: cvar_torch.baselines.Critic
decay: null  # From 0, which trusts the values, to 1, which is unbiased.
hidden: null  # The widths of the value network. A table needs none.
step_size: null  # The value network's.
