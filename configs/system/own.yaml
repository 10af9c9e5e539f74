# @package _global_
# Your own physics and data: set physics= and data.train=.
