# The residual is the sum of whichever of functions, degree and object are set; or else effects.
functions: []
copies: 2
degree: null
min_degree: 0
equations: null
variables: null
extrapolate: false  # whether terms go on beyond the training range
object: null  # file.py:NAME of a SparseResidual
effects: null  # true, or a list of kinds
signals: null  # that effects may be on
