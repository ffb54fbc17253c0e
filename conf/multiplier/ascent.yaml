# The paper's projected dual ascent.
_target_: cvar_torch.risk.multipliers.DualAscent
initial: null  # The first lambda.
maximum: null  # lambda is projected onto [0, maximum].
