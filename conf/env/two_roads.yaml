# @package _global_
# A safe road and a cheaper risky one. The best policy mixes them.
env:
  _target_: cvar_torch.cli.tables.built_in
  name: two_roads
  start: null  # The first state; by default that of the first row.
  max_steps: 10000  # An episode is stopped here, and counted as capped.
risk:
  alpha: 0.95
  limit: 4
