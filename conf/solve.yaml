# Solve a table exactly, and evaluate a policy on it exactly.
defaults:
  - command
  - _self_
  - risk: cvar
  - env: routing
  - override hydra/job_logging: none

limits: null  # Several limits in place of risk.limit: a list, or a YAML file of one.
run: null  # A run to evaluate. Its table, alpha and limit are used unless others are given.
policy_file: null  # A policy.csv or policy.pt to evaluate on the table. policy=FILE also sets it.
step: null  # Round risk costs down and up to multiples of this, which brackets the answer.
# With limits, risk=least or env.horizon, they are interpolated between the multiples instead.

hydra:
  job:
    name: solve
  help:
    header: |
      Finds the exact optimum of a table.

        env=routing        A built-in table, or your own with env.path=FILE.
        risk.limit=22      The most that CVaR may be.
        risk.alpha=0.95    CVaR (conditional value at risk) is the mean of the worst 5% of episodes.
