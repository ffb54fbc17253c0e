# psi is a running mean of v(xi, C), with step size zeta2.
_target_: cvar_torch.risk.estimators.RecursiveCVaR
