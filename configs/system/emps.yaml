# @package _global_
physics: physid.systems:Emps
data:
  measured: physid.systems:load_emps
  warmup: 20
