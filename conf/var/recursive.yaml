# xi takes Robbins-Monro steps of size zeta1.
_target_: cvar_torch.risk.estimators.RecursiveVaR
scaled: null  # Multiply the step by (1 - alpha) times the spread of C.
