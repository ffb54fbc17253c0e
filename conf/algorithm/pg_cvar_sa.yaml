# PG-CVaR-SA: one episode a step, on four timescales.
_target_: cvar_torch.algorithms.StochasticApproximation
