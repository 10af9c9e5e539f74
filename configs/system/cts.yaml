# @package _global_
physics: physid.systems:Tanks
data:
  measured: physid.systems:load_cts
  simulated: physid.systems:simulate_cts
  warmup: null  # The paper's protocol: the test record starts where the training record does.
  also_warmup: 50  # The benchmark site's protocol.
