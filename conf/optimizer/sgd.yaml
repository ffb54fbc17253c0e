# Plain gradient steps, as in the paper.
_target_: torch.optim.SGD
_partial_: true
momentum: null  # None by default.
