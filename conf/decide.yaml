# An application's next decision. env.path=FILE gives the latest data, in the form of the run's own.
defaults:
  - command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # The folder of a run of portfolio, storage or reinsurance.
step: 0  # The steps of this episode that have been taken.
loss: 0.0  # The episode's loss so far: of wealth, from env.wealth; of cash; or the claims retained.
peak: null  # Under a limit on the peak: the episode's dearest step so far.
drawdown: null  # Under a limit on drawdown: the present fall from the episode's best, in the units of loss.
deepest: null  # Under a limit on drawdown: the deepest such fall so far.
holdings: null  # portfolio: the values held, as in {bonds:600,cash:400}; at step 0, by default all cash.
wealth: null  # portfolio: the present wealth, from env.wealth; needed only under env.discount.
charge: null  # storage: the MWh in the battery.
seed: 0  # storage: with the date and the step, it draws the move where the policy mixes several.
out: null  # A JSON file to write the decision to.

hydra:
  job:
    name: decide
  help:
    header: |
      Gives an application's next decision, in its own terms.

        run=outputs/NAME   The run's folder.
        env.path=FILE      The latest data.
