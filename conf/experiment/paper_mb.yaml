# @package _global_
# PG-CVaR-mB with the corrections only: plain steps, plain dual ascent, and no sight of spent.
defaults:
  - /paper
  - override /algorithm: pg_cvar_mb
  - override /cvar: batch
  - override /var: batch
  - override /baseline: mean
  - override /optimizer: sgd
  - override /multiplier: ascent

algorithm: {batch: 80, growth: 0.5, average_power: 1.0}
gamma: {scale: 0.04, power: 0.6, delay: 200}
beta: {scale: 0.003, power: 0.8, delay: 200}
budget: {iterations: 2000, steps: 300000000}
