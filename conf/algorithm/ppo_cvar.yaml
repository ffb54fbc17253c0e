# Several clipped updates from each batch, for slow simulators.
_target_: cvar_torch.algorithms.PPO
batch: null  # c in m_n = ceil(c n^growth) episodes; by default it suits the environment and alpha.
growth: null  # The power at which batches grow.
average_power: null  # Iterate k has the weight k^average_power in the returned average.
epochs: null  # Passes over each batch.
minibatches: null  # Updates in each pass.
clip: null  # How far a probability ratio may move from 1.
