# Judge a saved run's policy on fresh episodes. env.KEY=VALUE changes the run's environment.
defaults:
  - command
  - _self_
  - sampling: plain
  - override hydra/job_logging: none

run: null  # The run's folder, or that of an evaluation of it.
episodes: null  # How many episodes; by default as many as its verdict used, or enough to decide it.
fresh: false  # Start again, even if its verdict is undecided and could go on.
seed: 0  # No seed repeats the episodes that trained or picked the policy.
device: cpu  # Where the policy and a batched simulator run.
threads: 1  # PyTorch's threads in each process.

risk:  # Each is the run's own unless it is set.
  alpha: null  # The confidence level: 0.95 means the worst 5%.
  limit: null  # The limit that the verdict is against.
  cap: null  # A value that C never exceeds, which makes the bound hold at every sample size.

limits: null  # A list of limits to judge against, as for train.

hydra:
  job:
    name: evaluate
