# @package _global_
physics: physid.systems:Logistic
data:
  simulated: physid.systems:simulate_logistic
  warmup: 5
