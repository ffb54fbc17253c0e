# xi is the quantile of the latest batches together, where one alone has too few tail episodes.
_target_: cvar_torch.risk.estimators.PooledVaR
tail: null  # The tail episodes to gather.
