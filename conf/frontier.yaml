# What each limit would cost. It takes the keys of train, and the budget is that of each point.
defaults:
  - train
  - _self_

points: 4  # How many limits between the two ends, or a list of them.

hydra:
  job:
    name: frontier
  help:
    header: |
      Finds the least CVaR and that of the cheapest policy, trains limits between them, and writes
      one page of cost against limit. Each point is a run's folder.

        env=routing        The problem, as for train: env.id=ID, env.path=FILE, env._target_=CLASS.
        risk.alpha=0.95    CVaR is the mean of the worst 5% of episodes.
        points=4           How many limits to train, or the limits themselves: points=[20,22].
        budget.steps=1e6   The most steps of the environment for each point.
