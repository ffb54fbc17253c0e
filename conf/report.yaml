# Write one self-contained HTML page about a run or a sweep.
defaults:
  - command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # The folder of a run, or of a sweep.
out: null  # The file to write; by default report.html in that folder.
episodes: null  # Episodes for the picture of the policy; null suits the environment, 0 runs none.
exact: null  # Solve a table exactly, to compare; null does so if it takes seconds.
units: null  # Of all costs, as in EUR, or of each, as in {cost:EUR,risk_cost:minutes}.

hydra:
  job:
    name: report
  help:
    header: |
      Writes one HTML page about a run, a sweep or a frontier.

        run=outputs/NAME   Its folder.
        out=page.html      Where the page goes; by default into that folder.
