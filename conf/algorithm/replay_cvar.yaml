# An off-policy actor-critic, for simulators whose steps are dear.
_target_: cvar_torch.algorithms.Replay
updates: null  # The critic's updates for each step; by default fewer as the budget grows.
minibatch: null  # The stored steps in one update.
hidden: null  # The widths of the critic's layers.
discount: null  # The critic's own, for credit. The limits stay those of whole episodes.
lookahead: null  # The stored steps that a target sums before it turns to the critic.
megabytes: null  # The size of the replay buffer, which every checkpoint holds.
