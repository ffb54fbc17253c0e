# PI control of log lambda. Its values are relative to the spread of G over that of C, or in ppo_cvar to a measured unit.
_target_: cvar_torch.risk.multipliers.DampedMultiplier
proportional: null  # The gain on the latest violation.
initial: null  # The first value.
minimum: null  # The value that counts as zero.
maximum: null  # The largest value.
persistence: null  # The extra push when a small violation, or a small slack, will not go away.
