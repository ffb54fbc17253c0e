# Episodes that favour the tail, weighted by their likelihood ratios.
_target_: cvar_torch.importance.Importance
limit: null  # Of several limits, the one to follow: its cost, or its place from 0. By default the rarest.
form: auto  # tilt, noise or policy; auto is the strongest that the environment supports.
eta:  # The step size of the shift: scale * (1 + n / delay) ** -power.
  _target_: cvar_torch.schedules.PowerSchedule
  _partial_: true
  scale: null
  power: null
  delay: null
mu:  # Likewise, for the noise shift that serves CVaR.
  _target_: cvar_torch.schedules.PowerSchedule
  _partial_: true
  scale: null
  power: null
  delay: null
