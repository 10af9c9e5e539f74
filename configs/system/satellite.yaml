# @package _global_
physics: physid.systems:Satellite
data:
  simulated: physid.systems:simulate_satellite
  warmup: 20
cost:
  penalties: physid.systems:INERTIA_LIMITS
