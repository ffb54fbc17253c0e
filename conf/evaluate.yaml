# Judge a saved run's policy on fresh episodes. env.KEY=VALUE changes the run's environment.
defaults:
  - command
  - _self_
  - env: null
  - sampling: plain
  - override hydra/job_logging: none

run: null  # The run's folder, or that of an evaluation of it.
rule: null  # A rule to judge in place of a policy: my_module:rule, or a Stable-Baselines3 .zip.
parameters: null  # Values for that rule's keyword arguments, as in parameters.level=22.
compare: null  # A rule to judge beside it.
observed: null  # A file with a row of totals for each real episode. env.KEY are then its options.
scenarios: null  # Settings to lay over env.kwargs, as in {quiet:{rate:0.85},busy:{rate:1.15}}, or a YAML file.
strict: false  # Exit with 3 unless the verdict is met.
episodes: null  # How many episodes; by default as many as its verdict used, or enough to decide it.
save_episodes: 0  # Write this many typical episodes, and as many of the worst, to episodes.csv.
gif: false  # Also film them, if the environment renders. By itself it saves one of each.
fresh: false  # Start again, even if its verdict is undecided and could go on.
seed: 0  # No seed repeats the episodes that trained or picked the policy.
device: cpu  # Where the policy and a batched simulator run.
threads: 1  # PyTorch's threads in each process.

risk:  # Each is the run's own unless it is set.
  alpha: null  # The confidence level: 0.95 means the worst 5%.
  limit: null  # The limit that the verdict is against.
  total: null  # sum, peak or drawdown: what an episode's risk costs come to.
  cap: null  # A value that C never exceeds, which makes the bound hold at every sample size.

limits: null  # A list of limits to judge against, as for train.

hydra:
  job:
    name: evaluate
  help:
    header: |
      Judges a run's policy, or a rule of your own, on fresh episodes.

        run=outputs/NAME   The run. Its environment and limits are used unless you change them.
        rule=mod:rule      A function rule(observation, spent, step), or a Stable-Baselines3 model.
                           Without run, name the problem as for train: env=NAME, env.id=ID, ...
        compare=mod:rule   A rule to judge beside it, with an interval on the difference.
        observed=days.csv  Judge episodes that really happened. With run, also against its simulator.
        risk.limit=22      The most that CVaR may be.
        risk.alpha=0.95    CVaR (conditional value at risk) is the mean of the worst 5% of episodes.
        episodes=100000    How many episodes to run.
        strict=true        Exit with 3 unless the verdict is met.
