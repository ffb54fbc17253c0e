# The step size of lambda: scale * (1 + n / delay) ** -power.
_target_: cvar_torch.schedules.PowerSchedule
_partial_: true
scale: null  # The first value.
power: null  # How fast it falls.
delay: null  # The iterations before it begins to.
