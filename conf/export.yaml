# Write a run's policy as programs that run without this package.
defaults:
  - command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # The run's folder, or a policy.pt.
out: null  # The folder to write to; by default export/ in the run's folder.
onnx: null  # true: ONNX must be written; false: skip it; null: write it if the extra is installed.

hydra:
  job:
    name: export
  help:
    header: |
      Writes a policy as programs that run without this package.

        run=outputs/NAME   The run's folder, or a policy.pt.
        out=DIR            Where they go; by default into the run's folder.
