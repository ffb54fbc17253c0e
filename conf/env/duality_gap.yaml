# @package _global_
# One decision, whose optimum minimises the Lagrangian for no multiplier.
env:
  _target_: cvar_torch.cli.tables.built_in
  name: duality_gap
  start: null  # The first state; by default that of the first row.
  max_steps: 10000  # An episode is stopped here, and counted as capped.
risk:
  alpha: 0.9
  limit: 7
