defaults: [none, _self_]

degree: 3
# Constant and linear terms would only take over the parameters' jobs.
min_degree: 2
# The circuit's power laws hold beyond the training range, which the arrow record leaves.
extrapolate: true
