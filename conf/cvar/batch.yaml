# psi is the batch's mean of v(xi, C).
_target_: cvar_torch.risk.estimators.BatchCVaR
