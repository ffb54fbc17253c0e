# Gradients through a simulator that sets differentiable = True, and has Box or graded actions.
_target_: cvar_torch.algorithms.Pathwise
batch: null  # c in m_n = ceil(c n^growth) episodes; by default it suits the environment and alpha.
growth: null  # The power at which batches grow.
average_power: null  # Iterate k has the weight k^average_power in the returned average.
