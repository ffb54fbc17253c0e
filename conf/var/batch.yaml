# xi is the batch's weighted alpha-quantile.
_target_: cvar_torch.risk.estimators.BatchVaR
