# PG-CVaR-mB: growing batches, and a weighted average of the iterates.
_target_: cvar_torch.algorithms.MiniBatch
batch: null  # c in m_n = ceil(c n^growth) episodes; by default it suits the environment and alpha.
growth: null  # The power at which batches grow.
average_power: null  # Iterate k has the weight k^average_power in the returned average.
