# Several clipped updates from each stretch of steps, for slow simulators.
_target_: cvar_torch.algorithms.PPO
batch: null  # c in m_n = ceil(c n^growth) episodes; by default it suits the environment and alpha.
growth: null  # The power at which batches grow.
average_power: null  # Iterate k has the weight k^average_power in the returned average.
epochs: null  # Passes over each batch; by default 4, and up to 10 on a small budget.
minibatches: null  # Updates in each pass; by default up to 8, of at least 256 steps.
clip: null  # How far a probability ratio may move from 1, for a step whose advantage is of a usual size.
part_steps: null  # Update after this many steps, within episodes too; by default only if they are long.
novelty: null  # The pull towards rare observations while a limit is broken; by default 0.3, or 0 for amounts.
restarts: null  # The most new starts of a policy that is stuck outside a limit. A warm start gets none.
group: null  # This many episodes of a Gymnasium environment share a seed, and cancel its noise; by default 2.
