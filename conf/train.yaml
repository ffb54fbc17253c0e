# Train the cheapest policy whose CVaR stays within a limit. A null setting is left to the library.
defaults:
  - command
  - _self_
  - risk: cvar
  - env: routing
  - algorithm: auto
  - policy: auto
  - sampling: plain
  - var: auto
  - cvar: auto
  - multiplier: damped
  - baseline: critic
  - optimizer: auto
  - zeta1: power
  - zeta2: power
  - gamma: power
  - beta: power
  - entropy: power
  - experiment: null
  - override hydra/job_logging: none

limits: null  # In place of risk.limit: [{cost:delay,alpha:0.95,limit:13},...], or a YAML file of it.
seed: 0  # The same seed gives the same result.
device: cpu  # Where the policy and a batched simulator run.
threads: 1  # PyTorch's threads in each process.
warm_start: null  # A run's folder or policy.pt to start from, or a rule to clone, as in my_module:rule.
parameters: null  # Tune that rule first: all, or ranges and fixed values as in {level:[10,40]}.
deterministic: false  # Return and judge a policy that never draws.
resume: null  # A run's folder to carry on.
compare: null  # A rule of your own to judge beside the policy, as in my_module:rule.
strict: false  # Exit with 3 unless the verdict is met.

monitor:
  _target_: null  # Your own cvar_torch.Monitor, built with the other monitor.KEY settings.

budget:  # Limits on all the work. With none set, they suit the environment's speed.
  episodes: null  # The most episodes, those that select and judge the policy included.
  steps: null  # The most steps of the environment, likewise.
  seconds: null  # The most wall-clock time. A run that it ends cannot be repeated exactly.
  iterations: null  # The most iterations of the algorithm.

training:
  select: null  # Stop on convergence and choose among snapshots; false returns the last output.
  search: null  # Try several windows of xi.
  tolerance: null  # Converged once a block improves the Lagrangian by less than this share.
  patience: null  # The share of the algorithm's fewest iterations before it may have converged.
  floor: null  # The weight of the barrier on action probabilities, relative to the entropy bonus.
  normalise: null  # Divide the loss by the spread of G.

remedies:  # What the defaults add to the paper. Give one its settings, or false to switch it off.
  exploration: {risk_share: null, short_episode: null, continuous_share: null}
  exploring_starts: {share: null}
  warm_up: {price: null}
  thinner_tail: {early: null, least: null}
  smoothing: {tail: null}
  stall_charge: {factor: null}

checkpoint:
  seconds: 30  # The time between checkpoints.
  keep: 2  # How many of the newest are kept.

distributed:  # Used when RANK and WORLD_SIZE are set, as they are by torchrun.
  init_method: env://  # How the ranks meet. file:///PATH needs no port.
  timeout: 1800  # The seconds that a rank waits for the others.
  direct: true  # Has no effect; older commands may still set it.

hydra:
  job:
    name: train
  help:
    header: |
      Trains the policy with the least expected cost whose risk stays within a limit, and says
      whether it does. Most runs need only these keys:

        env=routing        A built-in problem. For your own, give env.id=ID (Gymnasium),
                           env.path=FILE (a table) or env._target_=my_module.MyEnv.
        risk.limit=22      The most that CVaR may be. python -m cvar_torch.frontier helps to choose.
        risk.alpha=0.95    CVaR (conditional value at risk) is the mean of the worst 5% of episodes.
        budget.steps=1e6   The most steps of the environment; budget.seconds limits the time.
        compare=mod:rule   Judge a rule of your own beside the policy.
        warm_start=RUN     Start from a run's policy, on its environment, or from mod:rule.
        strict=true        Exit with 3 unless the verdict is met.
        hydra.run.dir=DIR  Where the files go.
