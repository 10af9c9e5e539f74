# @package _global_
physics: physid.systems:Emps
data:
  measured: physid.systems:load_emps
  warmup: 20
cost:
  # The errors are one slow drift, too few independent samples for the criterion to pay for a term.
  sparsity_weight: 1.0e-5
