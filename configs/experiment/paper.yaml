# @package _global_
# The paper's algorithm: first-order steps on all unknowns at once, from one start, over the whole
# horizon, with a smooth l1 penalty and a final threshold. Everything is spelt out, so that it
# stays the same whatever the defaults become.
defaults:
  - override /residual: shapes

residual:
  extrapolate: true
optimizer:
  name: adam
  max_iterations: 5000
  cost_tolerance: 1.0e-8
  gradient_tolerance: 1.0e-6
  learning_rate: 1.0e-3
  residual_rate: 1.0e-2
  state_rate: 1.0e-2
  clip: null
  sharpness: 100.0
  threshold: 1.0e-4
trainer:
  horizon: full
  staged: false
  starts: 1
  folds: 2  # Each is a whole run of its own.
cost:
  loss: squared
  weights: 1.0
  sparsity_weight: 1.0e-2
  weight_decay: 0.0
  max_terms: null
