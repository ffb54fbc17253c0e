# @package _global_
# What the paper's two algorithms share. Every setting is pinned, so that they stay plain.
policy:
  budget_aware: false
multiplier:
  initial: 0.0
  maximum: 1000.0
optimizer:
  momentum: 0.0
entropy: {scale: 0.0, power: 0.0, delay: 1}
training: {select: false, search: false, tolerance: 0.0, patience: 1.0, floor: 0.0, normalise: false}
