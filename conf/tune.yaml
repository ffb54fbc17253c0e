# Search a rule's parameters for the least expected cost within a limit.
defaults:
  - command
  - _self_
  - risk: cvar
  - env: routing
  - override hydra/job_logging: none

rule: null  # The function or class to tune, as in my_module:rule, or a tuned run's folder.
parameters: all  # A range or a fixed value by name, as in {level:[10,40]}; all searches around the defaults.
limits: null  # In place of risk.limit, as for train.
scenarios: null  # As for evaluate. The limits must hold in each, and the cost is their mean.
seed: 0  # The same seed gives the same result.
threads: 1  # PyTorch's threads in each process.
resume: null  # A run's folder to carry on.
strict: false  # Exit with 3 unless the verdict is met.

budget:  # Limits on all the work. With none of the first three, it is a million steps.
  episodes: null  # The most episodes, those that choose and judge the settings included.
  steps: null  # The most steps of the environment, likewise.
  seconds: null  # The most wall-clock time. A run that it ends cannot be repeated exactly.
  iterations: null  # The most generations of the search.

checkpoint:
  seconds: 30  # The time between checkpoints.
  keep: 2  # How many of the newest are kept.

distributed:  # Used when RANK and WORLD_SIZE are set, as they are by torchrun.
  init_method: env://  # How the ranks meet. file:///PATH needs no port.
  timeout: 1800  # The seconds that a rank waits for the others.

hydra:
  job:
    name: tune
  help:
    header: |
      Finds the settings of your own rule with the least expected cost whose risk stays within a
      limit, and says whether it does.

        rule=mod:rule                  A function with keyword arguments, or a class.
        'parameters={level:[10,40]}'   The ranges to search. By default, around every numeric default.
        env.factory=mod:Env            The problem, as for train: env=NAME, env.id=ID, env.path=FILE.
        risk.limit=22                  The most that CVaR may be.
        risk.alpha=0.95                CVaR is the mean of the worst 5% of episodes.
        budget.steps=1e6               The most steps of the environment.
        hydra.run.dir=DIR              Where the files go.
