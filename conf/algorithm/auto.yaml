# The one that suits the kind of environment, its spaces and the budget. A setting below picks one that has it.
_target_: cvar_torch.algorithms.Auto
batch: null  # As in pg_cvar_mb.
growth: null  # As in pg_cvar_mb.
average_power: null  # As in pg_cvar_mb.
