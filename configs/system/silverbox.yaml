# @package _global_
physics: physid.systems:Silverbox
data:
  measured: physid.systems:load_silverbox
  warmup: 50
cost:
  max_terms: 10
