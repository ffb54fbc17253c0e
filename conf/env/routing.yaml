# @package _global_
# A route whose best next road depends on the delay so far.
env:
  _target_: cvar_torch.cli.tables.built_in
  name: routing
  start: null  # The first state; by default that of the first row.
  max_steps: 10000  # An episode is stopped here, and counted as capped.
  horizon: null  # Episodes end after this many steps.
  discount: 1.0  # The costs of step t count discount ** t times.
risk:
  alpha: 0.95
  limit: 22
