# The paper's credit: whole-episode costs less their running means.
_target_: cvar_torch.baselines.MeanBaseline
