# Adam, with PyTorch's defaults.
_target_: torch.optim.Adam
_partial_: true
betas: null  # The decay rates of the two moments, as in [0.9,0.999].
eps: null  # Added to the denominator.
weight_decay: null  # An L2 penalty.
