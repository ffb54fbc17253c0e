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
zeta1: {scale: 0.003, power: 0.55, delay: 3000}
zeta2: {scale: 0.002, power: 0.6, delay: 5000}
# With larger steps, single tail episodes decide which routes the softmax settles on.
gamma: {scale: 0.00012, power: 0.7, delay: 1000000}
beta: {scale: 0.000008, power: 0.8, delay: 300000}
budget: {iterations: 300000, steps: 20000000}
