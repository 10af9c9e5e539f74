# @package _global_
defaults: [cts, _self_]

physics: physid.systems:OverflowingTanks
cost:
  max_terms: 5
