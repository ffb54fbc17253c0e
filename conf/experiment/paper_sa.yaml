# @package _global_
# PG-CVaR-SA with the corrections only: plain steps, plain dual ascent, and no sight of spent.
defaults:
  - /paper
  - override /algorithm: pg_cvar_sa
  - override /var: recursive
  - override /cvar: recursive
  - override /multiplier: ascent
  - override /baseline: mean
  - override /optimizer: sgd

var: {scaled: false}
zeta1: {scale: 0.02, power: 0.55, delay: 2000}
zeta2: {scale: 0.005, power: 0.6, delay: 5000}
gamma: {scale: 0.0007, power: 0.7, delay: 10000}
beta: {scale: 0.000002, power: 0.8, delay: 10000}
budget: {iterations: 20000, steps: 20000000}
