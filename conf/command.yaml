# What every command shares: where its folder goes, and no files or logging from Hydra itself.
hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
  # Hydra would save the config before a run has checked that the folder is not another's.
  output_subdir: null
  help:
    app_name: python -m cvar_torch.${hydra.job.config_name}
  callbacks:
    sweep_guard:
      _target_: cvar_torch.cli.sweeps.SweepGuard
