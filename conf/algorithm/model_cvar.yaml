# Counts a model from real steps and plans on it, for Discrete observations and actions.
_target_: cvar_torch.algorithms.ModelBased
caution: null  # How much a plan shuns what was seldom tried; 0 takes the counts at their word.
hand_over: null  # Whether ppo_cvar takes over if real episodes refute the model.
