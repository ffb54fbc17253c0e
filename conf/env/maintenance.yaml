# @package _global_
# When to service a machine that wears.
env:
  _target_: cvar_torch.cli.tables.built_in
  name: maintenance
  start: null  # The first state; by default that of the first row.
  max_steps: 10000  # An episode is stopped here, and counted as capped.
risk:
  alpha: 0.95
  limit: 12.5
